"""What has been learned of a feeder."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TypeAlias

from . import _native
from .errors import InputError
from .grid import FilePath

ModelLike: TypeAlias = "Model | FilePath"


class Model:
    """A feeder's loads, calibration and corrections, as `learn` found them. It pickles, and cannot change.

    Give it as `model` to `estimate`, `track` or `Tracker` for new readings, or to `learn` to update it. It belongs
    to the grid as that was filed. Its files are those of the command's `--save-model` and `--model`.
    """

    def __init__(self, native: _native.Model) -> None:
        self._native = native

    @classmethod
    def from_json(cls, text: str | bytes) -> Model:
        """Reads what `to_json` gave."""
        return cls(_native.Model(text.encode() if isinstance(text, str) else text))

    @classmethod
    def load(cls, path: FilePath) -> Model:
        """Reads what `save` wrote."""
        try:
            return cls.from_json(Path(path).read_bytes())
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def to_json(self) -> str:
        """The model as versioned, readable JSON, with the user's ids."""
        return self._native.to_json()

    def save(self, path: FilePath) -> None:
        """Writes `to_json` to a file."""
        Path(path).write_text(self.to_json(), encoding="utf-8")

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return Model.from_json, (self.to_json(),)

    def __repr__(self) -> str:
        return "<Model of a feeder; see to_json()>"


def as_model(model: ModelLike) -> Model:
    if not isinstance(model, Model | str | os.PathLike):
        raise TypeError(f"a model is a Model, such as a result's .model, or a path, and not a {type(model).__name__}")
    return model if isinstance(model, Model) else Model.load(model)
