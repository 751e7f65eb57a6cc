"""How scratch is cut into files, and when it is removed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distdeim
from distdeim.runtime.folder import Folder
from distdeim.runtime.layout import Layout
from distdeim.runtime.workspace import Scratch
from tests import serial
from tests.matrices import orthonormal, stored
from tests.systems import symlink

sizes = st.integers(1, 400)


@given(sizes, sizes, st.integers(1, 2**20), st.lists(sizes, max_size=3), sizes)
def test_chunks_and_slabs_nest_in_a_part_and_fit_the_plan(slab, slabs, slab_bytes, widths, width):
    layout = Layout(slab, slab, slab * slabs, slab_bytes, 2, 0, 0)
    heights = [layout.scratch_rows(each) for each in widths]
    joined = layout.joined_rows(width, heights)
    assert joined % slab == 0
    assert joined == slab or joined * width <= slab_bytes
    for height, row_bytes in zip(heights, widths, strict=True):
        assert height % slab == layout.part_rows % height == 0
        assert height == slab or 2 * height * row_bytes <= slab_bytes
        assert max(height, joined) % min(height, joined) == 0


@pytest.mark.slow
@pytest.mark.parametrize("rows", [96_000, 95_999])
def test_a_narrow_array_takes_fewer_files_than_the_basis(tmp_path, monkeypatch, rows):
    files, remove = [], Folder.remove_many

    def counting(folder, key):
        files.append(sum(not name.startswith(".") for name in folder.names(key)))
        remove(folder, key)

    monkeypatch.setattr(Folder, "remove_many", counting)
    basis = orthonormal(rows, 24)
    path = stored(tmp_path / "U", basis, (500, 24), compressors=None)
    found = distdeim.select(path, b=3, extra=2, memory="1MB")
    assert found.indices[:24].tolist() == serial.select(basis, 24, 3, "block-qr").tolist()
    assert 0 < 3 * min(files) <= max(files)


def test_scratch_lasts_while_it_is_used_and_no_longer(tmp_path):
    scratch = Scratch(str(tmp_path), None)
    dropped, used, result = (scratch.create((40, 2), (1, 2), float) for _ in range(3))
    for array in (dropped, used, result):
        array.write(0, 0, np.ones((40, 2)))
    scratch.outlive(result)
    del dropped, array
    scratch.tidy()
    assert len(list(tmp_path.iterdir())) == 2
    assert used.read(slice(0, 40), slice(0, 2)).all()
    scratch.close()
    assert len(list(tmp_path.iterdir())) == 1
    assert result.read(slice(0, 40), slice(0, 2)).all()
    del result
    assert not list(tmp_path.iterdir())


def test_removing_many_files_follows_no_link_and_leaves_no_folder(tmp_path):
    for name in ("kept", "gone", "gone/inner"):
        (tmp_path / name).mkdir()
        for i in range(40):
            (tmp_path / name / str(i)).touch()
    for link in ("link", "gone/link"):
        symlink(tmp_path / link, tmp_path / "kept")
    for name in ("link", "gone", "absent"):
        Folder(tmp_path).remove_many(name)
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]
    assert len(list((tmp_path / "kept").iterdir())) == 40
