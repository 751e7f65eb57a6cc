"""A well-known format that is not read is named, with the way to read it."""

import numpy as np
import pytest

from tests.io.reading import read, refused

EDITION_1 = b"GRIB\x00\x00\x20\x01" + bytes(20) + b"7777"
EDITION_2 = b"GRIB\xff\xff\x00\x02" + (36).to_bytes(8) + bytes(16) + b"7777"
WMO_HEADER = b"****0000000321****\n\x01\r\r\n000\r\r\nHTXA50 ECMF 011200\r\r\n"


@pytest.mark.parametrize("name", ["forecast.grb2", "forecast.f003", "forecast.nc"])
@pytest.mark.parametrize("header", [b"", WMO_HEADER])
@pytest.mark.parametrize("message", [EDITION_1, EDITION_2])
def test_grib_is_named(tmp_path, name, header, message):
    (tmp_path / name).write_bytes(header + message)
    refused(tmp_path / name, "is a GRIB file.*engine='cfgrib'")


@pytest.mark.parametrize("name", ["granule.hdf", "granule.h5", "granule"])
def test_hdf4_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(b"\x0e\x03\x13\x01\x00\x10" + bytes(200))
    refused(tmp_path / name, "is an HDF4 file.*h4toh5")


@pytest.mark.parametrize(
    ("ending", "contents"), [("grib2", EDITION_2), ("hdf", b"\x0e\x03\x13\x01")]
)
def test_a_folder_of_them_is_named_too(tmp_path, ending, contents):
    for step in range(2):
        (tmp_path / f"step{step}.{ending}").write_bytes(contents)
    refused(tmp_path, "is a GRIB file|is an HDF4 file")


def test_text_that_speaks_of_grib_is_a_table(tmp_path):
    (tmp_path / "a.csv").write_text("GRIB_u,GRIB_v\n1,2\n3,5\n")
    assert np.array_equal(read(tmp_path / "a.csv"), [[1, 2], [3, 5]])
