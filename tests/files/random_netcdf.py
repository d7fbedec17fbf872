"""Random NetCDF files of every type and attribute, and a comparison that shares no code with the package."""

import netCDF4
import numpy as np

FORMATS = ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", *["NETCDF4"] * 5)
WORDS = ("", "K", "°C", "m s-1", "=1+1", "two\nlines", "日本")


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def numbers(rng, dtype, shape):
    if np.dtype(dtype).kind == "f":
        return rng.choice([np.nan, np.inf, -0.0, *rng.standard_normal(20)], shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, np.dtype(dtype).type, endpoint=True)


def types_of(file):
    wide = file.data_model in ("NETCDF4", "NETCDF3_64BIT_DATA")
    return ["i1", "i2", "i4", "f4", "f8", *(["u1", "u2", "u4", "i8", "u8"] if wide else [])]


def add_attributes(rng, owner, file):
    for number in range(rng.integers(4)):
        kind = pick(rng, ["number", "text", "latin", *(["strings"] if file.data_model == "NETCDF4" else [])])
        if kind == "strings":
            owner.setncattr_string(f"a{number}", pick(rng, ["one", ["é", "", "three"]]))
        elif kind == "number":
            owner.setncattr(f"a{number}", numbers(rng, pick(rng, types_of(file)), rng.integers(1, 4)))
        else:
            owner.setncattr(f"a{number}", pick(rng, WORDS).encode() if kind == "text" else b"\xb0C")


def objects(shape, make):
    values = np.empty(shape, object)
    for place in np.ndindex(shape):
        values[place] = make()
    return values


def typed_values(rng, file, group, name, shape):
    """A type, a fill value or None, and values."""
    kind = pick(
        rng, ["number"] * 3 + ["char"] + ["text", "enum", "compound", "ragged"] * (file.data_model == "NETCDF4")
    )
    owner, has_fill = pick(rng, [file, group]), rng.random() < 0.5
    if kind == "number":
        dtype = pick(rng, types_of(file))
        return dtype, numbers(rng, dtype, ()) if has_fill else None, numbers(rng, dtype, shape)
    if kind == "char":
        return "S1", b" " if has_fill else None, np.array(rng.choice([b"a", b" ", b"", b"\xff"], shape), "S1")
    if kind == "text":
        return str, "none" if has_fill else None, objects(shape, lambda: pick(rng, WORDS))
    if kind == "enum":
        enum = owner.createEnumType("u1", f"{name}_t", {"clear": 0, "cumulus": 3, "unknown": 9})
        return enum, 9 if has_fill else None, np.array(rng.choice([0, 3], shape), "u1")
    if kind == "ragged":
        return (
            owner.createVLType("i2", f"{name}_t"),
            None,
            objects(shape, lambda: numbers(rng, "i2", rng.integers(1, 3))),
        )
    values = np.zeros(shape, np.dtype([("flag", "i1"), ("speed", "f8", (2,))], align=True))
    values["flag"], values["speed"] = numbers(rng, "i1", shape), numbers(rng, "f8", (*shape, 2))
    return owner.createCompoundType(values.dtype, f"{name}_t"), None, values


def add_variable(rng, file, group, name, lengths):
    dimensions = pick(rng, [(), ("x",), ("t",), ("t", "x"), ("x", "x"), ("t", "y", "x")])
    shape = tuple(lengths[dimension] for dimension in dimensions)
    datatype, fill, values = typed_values(rng, file, group, name, shape)
    storage = {}
    if isinstance(datatype, str) and datatype != "S1" and shape and file.data_model.startswith("NETCDF4"):
        storage = pick(rng, [{}, {"compression": "zlib", "complevel": 7}, {"fletcher32": True}, {"endian": "big"}])
        datatype = ">" + datatype if "endian" in storage else datatype
    variable = group.createVariable(name, datatype, dimensions, fill_value=fill, **storage)
    variable.set_auto_maskandscale(False)
    if values.dtype == object and rng.random() < 0.9:
        for place in np.ndindex(shape):
            variable[place or ...] = values[place]
    elif values.size and rng.random() < 0.9:  # some are never written
        variable[tuple(map(slice, shape)) or ...] = values
    add_attributes(rng, variable, file)


def write_random_file(rng, path):
    """It has a variable `field` that can take a bound."""
    lengths = {"t": pick(rng, [0, 1, 4]), "x": pick(rng, [1, 5]), "y": 3, "unused": 2}
    with netCDF4.Dataset(path, "w", format=pick(rng, FORMATS)) as file:
        for name, length in lengths.items():
            file.createDimension(name, None if name == "t" else length)
        groups = [
            file,
            *([file.createGroup("sea"), file.createGroup("sea/ice")] if file.data_model == "NETCDF4" else []),
        ]
        field = file.createVariable("field", pick(rng, ["f4", "f8", "i2"]), ("y", "x"), fill_value=-99)
        field.setncatts(pick(rng, [{}, {"scale_factor": np.float32(0.01), "add_offset": np.float32(1)}]))
        field[:] = np.ma.masked_less(10 * rng.random((3, lengths["x"])), 1)
        for number in range(rng.integers(1, 7)):
            add_variable(rng, file, pick(rng, groups), pick(rng, ["v", "wind speed ", "é"]) + str(number), lengths)
        for group in groups:
            add_attributes(rng, group, file)


def _attributes(owner):
    return {key: repr(owner.getncattr(key, encoding="latin-1")) for key in owner.ncattrs()}


def described(group, lossy=()):
    """All that the library tells of a group, in a form that == compares."""
    group.set_auto_maskandscale(False)
    group.set_auto_chartostring(False)
    variables = [
        (
            (name, variable.dimensions, repr(variable.datatype), _attributes(variable)),
            (variable.filters(), variable.chunking(), variable.endian()),
            None if name in lossy else repr(np.asarray(variable[...]).tolist()),
        )
        for name, variable in group.variables.items()
    ]
    dimensions = [(name, len(dimension), dimension.isunlimited()) for name, dimension in group.dimensions.items()]
    children = {name: described(child) for name, child in group.groups.items()}
    return group.data_model, dimensions, _attributes(group), variables, children
