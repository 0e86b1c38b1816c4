"""Small files in every format, written by the format's own library or from its published layout."""

import io
import json
import re
import struct
import tarfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import segyio
import soundfile
import xarray as xr

from chirpflow.config.yamlfile import parse_yaml

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import obspy

START = np.datetime64("2024-02-29T23:59:58.250", "ns")
INTERVAL = 0.004
_t = np.arange(600) - np.array([[250], [300], [350]])
CHIRPS = np.rint(20_000 * np.exp(-(_t**2) / 800) * np.cos(0.8 * _t + 0.002 * _t**2))
CHIRPS[:, -3:] = [1, -2, 3]
SAMPLES = np.arange(-60, 60).reshape(6, 20)
TRACE_COUNT, TRACE_INTERVAL = (115, "H"), (117, "H")  # in a SEG-Y trace header


def trace(values, channel="HHZ", after=0.0, rate=1 / INTERVAL, dtype="i4", station="ABC"):
    start = obspy.UTCDateTime(str(START)[:26]) + after
    header = {"network": "XX", "station": station, "location": "00", "channel": channel}
    return obspy.Trace(np.array(values, dtype), {**header, "starttime": start, "sampling_rate": rate})


def mseed(path, *traces, reclen=256, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that encodings are mixed
        obspy.Stream(list(traces)).write(str(path), "MSEED", reclen=reclen, **options)
    return path


def full_seed(path, values):
    data = mseed(path, *(trace(row, f"HH{i}") for i, row in enumerate(values))).read_bytes()
    controls = [b"000001V 0100018 2.408~~~~~", b"000002A 0300010abc", b"000003S 0500010ABC", b"000004S*more"]
    path.write_bytes(b"".join(record.ljust(256) for record in controls) + data)


def put(header, fields, order):
    for (byte, kind), value in fields.items():
        struct.pack_into(order + kind, header, byte - 1, value)
    return bytes(header)


def segy(traces=SAMPLES, *, order=">", code=5, dtype="f4", binary=None, header=None, gap=b"", extra=0):
    """A file's bytes. Fields go by the standard's byte numbers, and `header` gives those of each trace."""
    fields = {(3217, "H"): 2000, (3221, "H"): len(traces[0]) % 65536, (3225, "H"): code, **(binary or {})}
    parts = [put(bytearray("C01 A TEST".ljust(3200).encode("cp037") + bytes(400)), fields, order), gap]
    for number, trace in enumerate(traces):
        fields = {TRACE_COUNT: len(trace) % 65536, TRACE_INTERVAL: 2000, **(header(number) if header else {})}
        parts.append(put(bytearray(240 * (1 + extra)), fields, order))
        if dtype[1] == "3":
            end = "big" if order == ">" else "little"
            parts += [int(value).to_bytes(3, end, signed=dtype[0] == "i") for value in trace]
        else:
            parts.append(np.asarray(trace, order + dtype).tobytes())
    return b"".join(parts)


def dzt(path, values, *, bits=16, offset=1024, ranges=None, antenna=b"?"):
    """`values` is (trace, channel, sample), as stored."""
    _, channels, samples = values.shape
    headers = b""
    for span in ranges or [samples * INTERVAL * 1e9] * channels:
        header = bytearray(1024)
        struct.pack_into("<4Hh5f", header, 0, 0xFF, offset, samples, bits, 0, 100, 50, 0, 0, span)
        struct.pack_into("<H", header, 52, channels)
        header[98 : 98 + len(antenna)] = antenna
        headers += header
    stored = values.astype({8: "u1", 16: "<u2", 32: "<i4"}[bits])
    path.write_bytes(headers.ljust(1024 * offset if offset < 1024 else 0, b"\0") + stored.tobytes())
    return path


def dt1(path, values, *, dtype="<i2", suffix=".HD", end="\r\n", units="m", order=1, width=None):
    count, samples = values.shape
    keys = {
        "NUMBER OF TRACES  ": count,
        "NUMBER OF PTS/TRC ": samples,
        "TOTAL TIME WINDOW ": samples * INTERVAL * 1e9,
        "POSITION UNITS    ": units,
    }
    lines = ["1234", "A line", *(f"{key} = {value} " for key, value in list(keys.items())[::order])]
    path.with_suffix(suffix).write_bytes((end.join(lines) + end).encode())
    width = np.dtype(dtype).itemsize if width is None else width
    path.write_bytes(
        b"".join(
            struct.pack("<6f", i + 1, 2.5 * i, samples, 0, 0, width).ljust(128, b"\0") + row.tobytes()
            for i, row in enumerate(values.astype(dtype))
        )
    )
    return path


def rd3(path, values, *, dtype="<i2", end="\r\n", order=1):
    count, samples = values.shape
    lines = [f"SAMPLES:{samples}", f"FREQUENCY:{1e-6 / INTERVAL:.8f}", "FREQUENCY STEPS:17", "COMMENT:a:b"]
    lines += ["DISTANCE INTERVAL: 0.05", "START POSITION:2.0", f"LAST TRACE:{count}"]
    path.with_suffix(".rad").write_bytes((end.join(lines[::order]) + end).encode())
    path.write_bytes(values.astype(dtype).tobytes())
    return path


def iprb(path, values, *, bits=16, **more):
    count, samples = values.shape
    keys = {"DATA VERSION": bits, "SAMPLES": samples, "FREQUENCY": 1e-6 / INTERVAL, "LAST TRACE": count}
    keys |= {"START TIME": "12:00:00", **{key.replace("_", " "): value for key, value in more.items()}}
    path.with_suffix(".iprh").write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
    path.write_bytes(values.astype(f"<i{bits // 8}").tobytes())
    return path


def gprmax(path, *receivers):
    """Each receiver's Ez, with time first."""
    with h5py.File(path, "w") as file:
        file.attrs.update({"gprMax": "3.1.7", "Iterations": len(receivers[0]), "dt": INTERVAL})
        for number, values in enumerate(receivers, 1):
            file[f"rxs/rx{number}/Ez"], file[f"rxs/rx{number}/Hx"] = values, 0 * values
            file[f"rxs/rx{number}"].attrs["Position"] = [0.1 * number, 0.2, 0]
    return path


def mat(path, version, **variables):
    """A dict is a struct. In version 7.3 the axes are reversed, and complex values are pairs."""

    def save(group, name, value):
        if isinstance(value, dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for field, each in value.items():
                save(group[name], field, each)
            return
        is_text = isinstance(value, str)
        stored = np.atleast_2d(np.array([*value.encode()], "u2") if is_text else value).T.copy()
        part = stored.real.dtype
        group[name] = stored.view([("real", part), ("imag", part)]) if stored.dtype.kind == "c" else stored
        kind = "char" if is_text else {"float64": "double", "float32": "single"}.get(part.name, part.name)
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    if version == 5:
        with path.open("wb") as file:
            scipy.io.savemat(file, variables)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            save(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
    return path


def sigmf_meta(datatype, captures=(), **fields):
    def core(keys):
        return {f"core:{key}": value for key, value in keys.items()}

    fields = {"datatype": datatype, "sample_rate": 1 / INTERVAL, "version": "1.2.0", **fields}
    return json.dumps(
        {"global": core(fields), "captures": list(map(core, captures)), "annotations": []}
    ).encode()


def tar(path, members):
    with tarfile.open(path, "w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path


def das(path, values, after=0, order=("time", "distance"), **attrs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dascore = pytest.importorskip("dascore")
        times = START + np.timedelta64(after, "s") + np.arange(values.shape[1]) * np.timedelta64(4, "ms")
        coords = {"distance": 10 + 2.5 * np.arange(len(values)), "time": times}
        patch = dascore.Patch(data=values.astype("f4"), coords=coords, dims=("distance", "time"), attrs=attrs)
        patch.transpose(*order).io.write(path, "DASDAE")
    return path


def asdf(path, values):
    """Returns each waveform's path in the file."""
    times = "2024-02-29T23:59:58__2024-03-01T00:00:00"
    names = [f"Waveforms/XX.ABC/XX.ABC.00.HH{i}__{times}__raw__recording" for i in range(len(values))]
    with h5py.File(path, "w") as file:
        file.attrs.update(file_format=np.bytes_("ASDF"), file_format_version=np.bytes_("1.0.3"))
        file["Waveforms/XX.ABC/StationXML"] = np.frombuffer(b"<xml/>", "i1")
        for name, row in zip(names, values, strict=True):
            file[name] = row.astype("i4")
            file[name].attrs.update(starttime=START.astype("i8"), sampling_rate=1 / INTERVAL)
    return names


def write(kind, path, values=CHIRPS):
    """Returns the options that the file needs, and the (trace, time) values that it should give."""
    times = ("time", INTERVAL * np.arange(values.shape[1]), {"units": "s"})
    labelled = xr.Dataset({"x": (("trace", "time"), values)}, {"time": times})
    match kind:
        case "zarr":
            labelled.to_zarr(path, consolidated=False)
        case "netCDF":
            labelled.to_netcdf(path, engine="netcdf4")
        case "DAS":
            das(path, values)
        case "HDF5":
            with h5py.File(path, "w") as file:
                file["raw/x"] = values.astype(">i4")
            return {"variable": "raw/x", "sample_interval": INTERVAL}, values
        case "NumPy" | "npz":
            with path.open("wb") as file:
                (np.save if kind == "NumPy" else np.savez_compressed)(file, values.astype(">i4"))
            return {"sample_interval": INTERVAL}, values
        case "WAV" | "FLAC":
            soundfile.write(path, values.T.astype("i2"), round(1 / INTERVAL), "PCM_16", format=kind)
            return {}, values / 2**15
        case "miniSEED":
            mseed(path, *(trace(row, f"HH{i}") for i, row in enumerate(values)))
        case "SEED":
            full_seed(path, values)
        case "SAC":
            trace(values[0], dtype="f4").write(str(path), "SAC", byteorder=">")
            return {}, values[:1]
        case "DZT":
            dzt(path, values[:, None] + 2**15)
        case "SEG-Y":
            segyio.tools.from_array(str(path), values.astype("f4"), dt=round(INTERVAL * 1e6))
        case "Seismic Unix":
            path.write_bytes(segy(values, order="<", header=lambda n: {TRACE_INTERVAL: 4000})[3600:])
        case "ASDF":
            asdf(path, values)
        case "ObsPy's formats":
            obspy.Stream([trace(row, f"HH{i}") for i, row in enumerate(values)]).write(str(path), "AH")
        case "DT1":
            dt1(path, values)
        case "RD3":
            rd3(path, values)
        case "ImpulseRadar":
            iprb(path, values)
        case "gprMax":
            gprmax(path, values.T)
            return {"variable": "Ez"}, values
        case "MAT" | "MAT 7.3":
            mat(path, 5 if kind == "MAT" else 7.3, fs=1 / INTERVAL, x=values.T)
        case "SigMF":
            meta = sigmf_meta("ri16_be", num_channels=len(values))
            tar(path, {"a/a.sigmf-meta": meta, "a/a.sigmf-data": values.T.astype(">i2").tobytes()})
        case "raw":
            values[0].astype("<f4").tofile(path)
            return {"sample_type": "rf32_le", "sample_interval": INTERVAL}, values[:1]
        case "CSV":
            rows = (f"{t:.3f},{x},ok\n" for t, x in zip(times[1], values[0], strict=True))
            path.write_text("time,x,flag\n" + "".join(rows))
            return {}, values[:1]
        case _:
            raise NotImplementedError(f"{kind} needs a writer")
    return {}, values


def interval(ds):
    """Of the shared axis, in seconds."""
    step = (ds.time.values[-1] - ds.time.values[0]) / np.ones(
        (), "m8[s]" if ds.time.dtype.kind == "M" else "f8"
    )
    return float(step) / (ds.sizes["time"] - 1)


def documented(heading):
    """The first block of code under a heading of docs/inputs.md or docs/files.md."""
    docs = Path(__file__).parents[2] / "docs"
    page = "".join((docs / name).read_text(encoding="utf-8") for name in ("inputs.md", "files.md"))
    return re.search(rf"^## {heading}\n.*?^```\w+\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1]


def documented_input(heading):
    """The path and the other keys of that block's `input`."""
    options = dict(parse_yaml(documented(heading), "the manual")[0]["input"])
    return options.pop("path"), options
