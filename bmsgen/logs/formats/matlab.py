"""MATLAB files: each struct of equally long vectors is a table, and so are the file's own variables."""

import io
import math
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from bmsgen.errors import InputError
from bmsgen.files import MAX_NESTING
from bmsgen.logs.formats.limits import MAX_PARTS, require_at_most, require_unpackable, unpacking_limit
from bmsgen.logs.formats.table import Book, Table, damaged_as, of_columns

_KIND = "MATLAB file"
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_PLAIN_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}  # Those that are not nested arrays.
_TEXT_TAGS = 48
_COMPLEX = 0x800


def open_matlab(data: bytes) -> Book:
    with damaged_as(_KIND):
        variables = _read_hdf5(data) if data.startswith(b"MATLAB 7.3") else _read_level5(data)
        tables: list[Table] = []
        for table in _tables(variables, "", 0):
            tables.append(table)
            require_at_most(len(tables), MAX_PARTS, "structs")
    if not tables:
        raise InputError(
            "it holds no vectors. A table or timetable cannot be read outside MATLAB: save "
            "table2struct(T, 'ToScalar', true), or use writetable."
        )
    return Book("MATLAB", tables, in_sequence=True)


def _read_level5(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    order = "<" if data[126:128] == b"IM" else ">"
    unpacked, variables = 0, [data[:_HEADER_BYTES]]
    for kind, content in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            plain = stream.decompress(content, unpacking_limit(len(data)) - unpacked + 1)
            unpacked += len(plain)
            require_unpackable(unpacked, len(data))
            if not stream.eof:
                raise ValueError("a variable ends early")
            ((kind, content),) = _elements(memoryview(plain), order)
        if kind != _MATRIX:
            raise ValueError("a variable is not an array")
        _check_array(content, order, 0)
        variables += [struct.pack(f"{order}II", _MATRIX, len(content)), bytes(content)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = loadmat(io.BytesIO(b"".join(variables)), simplify_cells=True)
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    while offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        start, stop = offset + 8, offset + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # MATLAB's small data element: the tag and up to four bytes of data fill eight bytes.
            kind, size, start, stop = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
        if start + size > min(stop, len(data)):
            raise ValueError("a variable ends early")
        yield kind, data[start : start + size]
        offset = stop


def _check_array(content: memoryview, order: str, depth: int) -> None:
    """scipy trusts the types, sizes and depth that a file states, and can crash on false ones."""
    require_at_most(depth, MAX_NESTING, "levels of nesting")
    if not (parts := list(_elements(content, order))):
        return
    if any(kind not in _ELEMENT_TYPES for kind, _ in parts) or len(parts[0][1]) != 8:
        raise ValueError("an array has a part of no known type")
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    arrays = [part for kind, part in parts if kind == _MATRIX]
    if (array_class := flags & 0xFF) != _OPAQUE:
        count = math.prod(np.frombuffer(parts[1][1], f"{order}u4").tolist())
        plain_parts = _PLAIN_PARTS.get(array_class, 4) + bool(flags & _COMPLEX)
        is_container = array_class in (_CELL, _STRUCT, _OBJECT, _FUNCTION)
        if len(parts) - len(arrays) != plain_parts or any(kind == _MATRIX for kind, _ in parts[:plain_parts]):
            raise ValueError("an array lacks a part")
        if (count > len(content) and array_class != _SPARSE) or (arrays and not is_container):
            raise ValueError("an array is not of the size that it states")
        if array_class in (_CELL, _STRUCT):
            name_bytes = max(struct.unpack(f"{order}I", parts[3][1])[0], 1) if array_class == _STRUCT else 0
            fields = len(parts[4][1]) // name_bytes if name_bytes else 1
            if len(arrays) != count * fields:
                raise ValueError("an array is not of the size that it states")
    # A cell array of time stamps holds thousands of strings with the same tags, so one of each kind is checked.
    keys = ((len(each), bytes(each[:_TEXT_TAGS])) if _is_text(each, order) else k for k, each in enumerate(arrays))
    for array in dict(zip(keys, arrays, strict=True)).values():
        _check_array(array, order, depth + 1)


def _is_text(array: memoryview, order: str) -> bool:
    """Whether it is a plain string: unnamed, of two dimensions, and with nothing after its characters."""
    if len(array) < _TEXT_TAGS:
        return False
    words = struct.unpack_from(f"{order}12I", array)
    return bool(words[1:3] == (8, _CHAR) and (words[5], words[9]) == (8, 0) and len(array) - _TEXT_TAGS - words[11] < 8)


def _read_hdf5(data: bytes) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "MATLAB's version 7.3 needs an extra. Run `pip install 'bmsgen[matlab]'`, or save it with '-v7'."
        ) from None
    unpacked = parts = 0

    def read(group: Any, depth: int) -> dict[str, Any]:
        nonlocal unpacked, parts
        require_at_most(depth, MAX_NESTING, "levels of nesting")
        found = {}
        # Soft and external links are skipped, as they could lead to another file.
        for name in (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)):
            item, parts = group[name], parts + 1
            require_at_most(parts, MAX_PARTS, "variables")
            if isinstance(item, h5py.Group):
                if not name.startswith("#"):
                    found[name] = read(item, depth + 1)
            elif item.dtype.kind in "fiu" and not (item.external or item.is_virtual):
                unpacked += item.nbytes
                require_unpackable(unpacked, len(data))
                if item.attrs.get("MATLAB_class") not in (b"char", b"table", b"timetable", b"datetime", b"string"):
                    found[name] = np.squeeze(item[()].T)
        return found

    with h5py.File(io.BytesIO(data)) as file:
        return read(file, 0)


def _tables(value: Any, name: str, depth: int) -> Iterator[Table]:
    require_at_most(depth, MAX_NESTING, "levels of nesting")
    if isinstance(value, Mapping):
        vectors = {str(key): each for key, each in value.items() if _is_vector(each)}
        if vectors:
            length = max(Counter(map(len, vectors.values())).items(), key=lambda pair: pair[::-1])[0]
            makers = {key: partial(_series, each) for key, each in vectors.items() if len(each) == length}
            yield of_columns(makers, name)
        for key in (key for key in value if str(key) not in vectors):
            yield from _tables(value[key], f"{name}.{key}" if name else str(key), depth + 1)
    elif isinstance(value, list) and value and all(isinstance(each, Mapping) for each in value):
        if all(each.keys() == value[0].keys() and all(map(np.isscalar, each.values())) for each in value):
            yield from _tables({key: np.array([each[key] for each in value]) for key in value[0]}, name, depth + 1)
        else:
            for number, each in enumerate(value, 1):
                yield from _tables(each, f"{name}({number})", depth + 1)
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "fiu" and min(value.shape) > 1:
        columns = value.T if len(value) > value.shape[1] else value
        yield of_columns({str(k): partial(_series, each) for k, each in enumerate(columns, 1)}, name)


def _is_vector(value: Any) -> bool:
    if not isinstance(value, np.ndarray) or value.ndim != 1 or len(value) < 2:
        return False
    return value.dtype.kind in "fiubU" or (value.dtype.kind == "O" and isinstance(value[0], str))


def _series(values: Any) -> pl.Series:
    if values.dtype.kind in "OU":
        return pl.Series([each if isinstance(each, str) else None for each in values.tolist()], dtype=pl.String)
    return pl.Series(values.astype(np.float64))
