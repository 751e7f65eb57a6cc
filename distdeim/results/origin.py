"""What a result knows about its input: shape, labels, gaps, and how to read it again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from distdeim.errors import InputError
from distdeim.job import Settings
from distdeim.labels.alignment import is_like, refuse_reordered
from distdeim.labels.axes import Axis, Named
from distdeim.labels.places import Places
from distdeim.labels.stacked import restored_axis
from distdeim.matrix.layout import in_memory
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.opening import self_contained
from distdeim.matrix.operators import Operator
from distdeim.matrix.source import Source
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.readers.listing import places_read
from distdeim.readers.raw import mapped_again, mapped_view

if TYPE_CHECKING:
    from distdeim.store.reading import Stored


@dataclass(frozen=True)
class Origin:
    """A result's input."""

    shape: tuple[int, int]
    row_axis: Axis | None
    col_axis: Axis | None
    missing: Missing
    #: As JSON: its path, the options that read it, and, once stored, its fingerprint.
    address: dict[str, Any]
    #: The input itself, unless the result was loaded.
    source: Source | None = None
    settings: Settings = field(default_factory=Settings)
    tabular: bool = False
    dims: tuple[str | None, ...] = (None, None)
    #: Those of the source. An older pickle has neither.
    variable: str | None = None
    attrs: Mapping[str, Mapping[str, str]] | None = None

    @classmethod
    def of(
        cls, source: Source, missing: Missing, reading: Mapping[str, Any], settings: Settings
    ) -> Origin:
        address = _address(source, reading)
        later = replace(settings, out=None, overwrite=False)
        described = source.tabular, source.dims, source.variable, source.attrs
        return cls(
            source.shape,
            source.row_axis,
            source.col_axis,
            missing,
            address,
            source,
            later,
            *described,
        )

    def places(self, side: int) -> Places:
        noun, axis = (("row", self.row_axis), ("column", self.col_axis))[side]
        dims = self.dims[side], self.dims[1 - side]
        return Places(noun, self.shape[side], axis, self.tabular, *dims, self.attrs or {})

    def refuse_reordered(self, other: Source, name: str) -> None:
        """Raise if a matrix has the labels of this one, called ``name``, in another order."""
        for side in range(2):
            own, (same, across) = self.places(side), (other.places(n) for n in (side, 1 - side))
            refuse_reordered(own, same, other.name, name)
            if own.length == across.length and is_like(own, across) and not is_like(own, same):
                raise InputError(
                    f"The {across.noun}s of {other.name} are the {own.noun}s of {name}. "
                    "Transpose one of them."
                )

    def is_outdated_by(self, other: Source, reading: Mapping[str, Any]) -> bool:
        """Whether a matrix is from this one's file, read in the same way, since that changed."""
        address = _address(other, reading)
        address.pop("joined", None)  # A glob may find more files by now.
        if not other.path or any(self.address.get(name) != address[name] for name in address):
            return False
        if self.source is not None:
            return self.source.has_changed()
        return other.watched and other.fingerprint() != self.address.get("fingerprint")

    def __getstate__(self) -> dict[str, Any]:
        """Pickle as ``save`` stores: a file by its address, and without the client."""
        source = self.source
        if source is not None and isinstance(source.data, Operator):  # It may be a closure.
            source = None
        if source is not None:  # Only a file's fingerprint is ever needed, and it is a closure.
            data = None if source.path else self_contained(source.data)
            source = (
                None if source.path else replace(source, data=data, fingerprint=str, changed=None)
            )
        settings = replace(self.settings, client=None)
        return {
            **vars(self),
            "address": self._full_address(),
            "source": source,
            "settings": settings,
        }

    def _full_address(self) -> dict[str, Any]:
        if self.source is None or not self.source.path or "fingerprint" in self.address:
            return dict(self.address)
        # A file that has changed since is not the input, and must not pass for it.
        fingerprint = None if self.source.has_changed() else self.source.fingerprint()
        return {**self.address, "fingerprint": fingerprint}

    @property
    def transient(self) -> bool:
        """Whether the input is in memory only, so that a loaded result will not find it."""
        return self.source is not None and not self.source.path and in_memory(self.source.data)

    @property
    def _given(self) -> Any:
        """The path, glob or list that reads the input again."""
        joined = self.address.get("joined", {})
        return [joined["root"] + name for name in joined.get("names", ())] or self.address["path"]

    def locations(self, new: str | None = None) -> list[str]:
        """Return the places that it reads. Refuse a ``new`` file that its glob would find."""
        known = [*filter(None, [self.address.get("path")])]
        if "joined" in self.address:
            known += places_read(self._given, self.settings.storage_options, new)
        return [*known, *(self.source.locations if self.source else ())]

    def open(self, given: Any, option: str) -> Source:
        """Return the input. ``given`` is what the caller passed for it as ``option``, if any."""
        address = self.address
        if given is None and self.source is not None:
            if not in_memory(self.source.data) and self.source.has_changed():
                raise _changed(self.source, option)
            return self.source
        if given is None and not address.get("path"):
            raise InputError(f"This result does not hold its input. Pass it as {option}=.")
        reading = ReadOptions.among({**address, "storage_options": self.settings.storage_options})
        if given is None:
            try:
                if view := address.get("memory_map"):
                    source = mapped_again(address["path"], view, (self.row_axis, self.col_axis))
                else:
                    source = open_source(self._given, reading)
            except InputError as error:
                raise InputError(f"{error} If the input has moved, pass it as {option}=.") from None
            if source.fingerprint() != address.get("fingerprint"):
                raise _changed(source, option)
        elif getattr(given, "shape", None) == self.shape:
            # The shape of a square matrix does not show whether it is still to be transposed.
            undecided = len(set(self.shape)) == len(address.get("row_dims") or ()) == 1
            source = open_source(
                given, ReadOptions(row_dims=reading.row_dims if undecided else None)
            )
        else:
            source = open_source(given, reading)
        if source.shape != self.shape:
            raise InputError(
                f"{source.name} has shape {source.shape}, but the result is of one with shape "
                f"{self.shape}. Pass the same input."
            )
        return source

    def current_settings(self) -> Settings:
        """Return the settings for further passes: the job's, less a client that has closed."""
        closed = getattr(self.settings.client, "status", "running") != "running"
        return replace(self.settings, client=None) if closed else self.settings

    def contents(self) -> tuple[dict[str, Named], dict[str, Any]]:
        """Return the arrays and attributes to store."""
        arrays: dict[str, Named] = {}
        attrs: dict[str, Any] = {"shape": list(self.shape), "input": self._full_address()}
        attrs |= {"tabular": self.tabular, "dims": list(self.dims)}
        attrs |= {"variable": self.variable, "described": dict(self.attrs or {})}
        sides = {
            "row": (self.row_axis, self.missing.rows),
            "col": (self.col_axis, self.missing.cols),
        }
        for side, (axis, missing) in sides.items():
            if len(missing):
                arrays[f"missing_{side}s"] = (missing, (f"missing_{side}",))
            if axis is not None:
                attrs[f"{side}_axis"], labels = axis.stored(f"{side}_axis_", side)
                arrays |= labels
        return arrays, attrs

    @classmethod
    def from_stored(cls, stored: Stored, settings: Settings) -> Origin:
        def axis(side: str) -> Axis | None:
            described = stored.attrs.get(f"{side}_axis")
            if described is None:
                return None
            return restored_axis(described, lambda number: stored.read(f"{side}_axis_{number}"))

        gaps = [
            stored.read(name) if name in stored else NOTHING_MISSING.rows
            for name in ("missing_rows", "missing_cols")
        ]
        rows, cols = stored.attrs["shape"]
        address, tabular = stored.attrs["input"], stored.attrs.get("tabular", False)
        axes, dims = (axis("row"), axis("col")), tuple(stored.attrs.get("dims", (None, None)))
        described = tabular, dims, stored.attrs.get("variable"), stored.attrs.get("described")
        return cls(
            (rows, cols),
            axes[0],
            axes[1],
            Missing(gaps[0], gaps[1]),
            address,
            None,
            settings,
            *described,
        )


def _address(source: Source, reading: Mapping[str, Any]) -> dict[str, Any]:
    key = list(source.key) if isinstance(source.key, tuple) else source.key
    joined = {"joined": dict(source.joined)} if source.joined else {}
    mapped = {"memory_map": view} if (view := mapped_view(source)) else {}
    return {**reading, "path": source.path, "key": key, **joined, **mapped}


def _changed(source: Source, option: str) -> InputError:
    return InputError(
        f"{source.name} has changed since this result was made. Compute it again, "
        f"or pass the input as {option}= to use it anyway."
    )
