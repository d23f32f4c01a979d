"""Files in the formats that no library here writes, made from their specifications."""

import json
import struct
from datetime import UTC, datetime

import h5py
import numpy as np

from tests.helpers import NAMES


def write_gdf(path, signal, sfreq=256, code=4275, names=NAMES):
    """GDF 2.20 with records of one second, in 64-bit floats."""
    count, records = len(signal), signal.shape[1] // sfreq
    fixed = bytearray(b"GDF 2.20".ljust(256, b"\0"))
    struct.pack_into("<H", fixed, 184, count + 1)
    struct.pack_into("<qIIH", fixed, 236, records, 1, 1, count)
    table = bytearray(256 * count)
    table[: 16 * count] = b"".join(name.encode().ljust(16) for name in names)
    ranges = [(104, "d", -1e6), (112, "d", 1e6), (120, "d", -1e6), (128, "d", 1e6)]
    for offset, kind, value in [(102, "H", code), *ranges, (216, "i", sfreq), (220, "i", 17)]:
        struct.pack_into(f"<{count}{kind}", table, offset * count, *[value] * count)
    path.write_bytes(fixed + table + signal.reshape(count, records, -1).swapaxes(0, 1).tobytes())
    return path


def write_old_gdf(path, signal, events=b""):
    """GDF 1.25 in steps of 0.1 µV, at 256 Hz."""
    count, records = len(signal), signal.shape[1] // 256
    fixed = bytearray(b"GDF 1.25".ljust(168) + b"2020010112000000" + bytes(72))
    struct.pack_into("<q", fixed, 184, 256 * (count + 1))
    struct.pack_into("<qIII", fixed, 236, records, 1, 1, count)
    table = bytearray(256 * count)
    table[: 16 * count] = b"".join(name.encode().ljust(16) for name in NAMES)
    table[96 * count : 104 * count] = b"uV".ljust(8) * count
    ranges = [(104, "d", -3e3), (112, "d", 3e3), (120, "q", -30000), (128, "q", 30000)]
    for offset, kind, value in [*ranges, (216, "i", 256), (220, "i", 3)]:
        struct.pack_into(f"<{count}{kind}", table, offset * count, *[value] * count)
    steps = np.round(10 * signal).astype("<i2").reshape(count, records, -1).swapaxes(0, 1)
    path.write_bytes(fixed + table + steps.tobytes() + events)
    return path


def write_xdf(path, streams, markers=(), sfreq=256):
    """`streams` maps a name to its signal and its timestamps."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    def header(number, name, kind, count, rate, form, more=""):
        text = f"<name>{name}</name><type>{kind}</type><channel_count>{count}</channel_count>"
        text += f"<nominal_srate>{rate}</nominal_srate><channel_format>{form}</channel_format>"
        return chunk(2, struct.pack("<I", number) + f"<info>{text}{more}</info>".encode())

    def samples(number, stamps, values):
        records = (
            struct.pack("<Bd", 8, stamp) + value
            for stamp, value in zip(stamps, values, strict=True)
        )
        return chunk(3, struct.pack("<IBI", number, 4, len(stamps)) + b"".join(records))

    labels = "".join(
        f"<channel><label>{name}</label><unit>microvolts</unit></channel>" for name in NAMES
    )
    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    content += header(9, "Cues", "Markers", 1, 0, "string")
    texts = [bytes([1, len(text)]) + text.encode() for _, text in markers]
    content += samples(9, [time for time, _ in markers], texts) if markers else b""
    for number, (name, (signal, stamps)) in enumerate(streams.items()):
        desc = f"<desc><channels>{labels}</channels></desc>"
        content += header(number, name, "EEG", len(signal), sfreq, "double64", desc)
        for first in range(0, len(stamps), 128):
            rows = [row.tobytes() for row in signal.T[first : first + 128]]
            content += samples(number, stamps[first : first + 128], rows)
        footer = f"<info><sample_count>{len(stamps)}</sample_count></info>"
        content += chunk(6, struct.pack("<I", number) + footer.encode())
    path.write_bytes(content)
    return path


def write_nwb(path, series, trials=(), invalid=()):
    """`series` maps a name to the arguments of an `ElectricalSeries`."""
    import pynwb

    content = pynwb.NWBFile("test", "id", datetime(2020, 1, 1, tzinfo=UTC))
    device = content.create_device(name="amplifier")
    group = content.create_electrode_group(name="g", description="", location="x", device=device)
    content.add_electrode_column("label", "")
    for name in NAMES:
        content.add_electrode(group=group, location="x", label=name)
    for name, arguments in series.items():
        region = content.create_electrode_table_region(list(range(len(NAMES))), "all")
        content.add_acquisition(
            pynwb.ecephys.ElectricalSeries(name=name, electrodes=region, **arguments)
        )
    for start, stop, tag in trials:
        content.add_epoch(start, stop, [tag])
    for start, stop in invalid:
        content.add_invalid_time_interval(start_time=start, stop_time=stop)
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(content)
    return path


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(group, name, value):
            if isinstance(value, dict):
                struct = group.create_group(name)
                for key, item in value.items():
                    put(struct, key, item)
                return struct
            kind = "double"
            data = value
            if isinstance(value, str):
                kind = "char"
                data = np.array([ord(item) for item in value], np.uint16)
            elif isinstance(value, list):
                refs = file.require_group("#refs#")
                parts = [put(refs, f"{name}{index}", item).ref for index, item in enumerate(value)]
                kind = "cell"
                data = np.array(parts, h5py.ref_dtype)
            node = group.create_dataset(name, data=np.atleast_2d(data).T)
            node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_neuroscope(folder, signal, ending=".lfp"):
    """20 V over 16 bits at a gain of 1000 make a step of 0.305 µV."""
    system = {"nBits": 16, "nChannels": len(signal), "samplingRate": 4096}
    system |= {"voltageRange": 20, "amplification": 1000}
    (folder / "rat.xml").write_text(
        "<parameters><acquisitionSystem>"
        + "".join(f"<{key}>{value}</{key}>" for key, value in system.items())
        + "</acquisitionSystem><fieldPotentials><lfpSamplingRate>256</lfpSamplingRate>"
        "</fieldPotentials><anatomicalDescription><channelGroups><group>"
        '<channel skip="0">0</channel><channel skip="1">1</channel>'
        "</group></channelGroups></anatomicalDescription></parameters>"
    )
    np.round(signal.T / (20e3 / 2**16)).astype("<i2").tofile(folder / f"rat{ending}")
    return folder / f"rat{ending}"


def write_open_ephys(folder, signal, numbers, pulses=()):
    """The binary format of version 0.6. `pulses` are (sample number, state)."""
    stream = {"folder_name": "Board-100.Rhythm/", "stream_name": "Rhythm", "sample_rate": 256}
    channels = [
        {"channel_name": f"CH{index + 1}", "bit_volts": 0.195, "units": ""} for index in range(4)
    ]
    lines = stream | {"folder_name": "Board-100.Rhythm/TTL/", "channel_name": "TTL"}
    data = folder / "continuous" / stream["folder_name"]
    events = folder / "events" / lines["folder_name"]
    for subfolder in (data, events):
        subfolder.mkdir(parents=True)
    structure = {"continuous": [stream | {"channels": channels}], "events": [lines]}
    (folder / "structure.oebin").write_text(json.dumps(structure))
    np.round(signal.T / 0.195).astype("<i2").tofile(data / "continuous.dat")
    np.save(data / "sample_numbers.npy", numbers)
    np.save(events / "sample_numbers.npy", np.array([number for number, _ in pulses], np.int64))
    np.save(events / "states.npy", np.array([state for _, state in pulses], np.int16))
    return data / "continuous.dat"


def write_continuous(folder, signal, numbers):
    """Open Ephys's older format, with a sample number for each block of 1024."""
    record = [("number", "<i8"), ("size", "<u2"), ("run", "<u2"), ("samples", ">i2", 1024)]
    for index, row in enumerate(signal, 1):
        blocks = np.zeros(len(numbers), [*record, ("mark", "u1", 10)])
        blocks["number"] = numbers
        blocks["size"] = 1024
        blocks["samples"] = np.round(row / 0.195).reshape(-1, 1024)
        header = f"header.channel = 'CH{index}';header.sampleRate = 256;header.bitVolts = 0.195;"
        path = folder / f"100_CH{index}.continuous"
        path.write_bytes(header.encode().ljust(1024) + blocks.tobytes())
    return path


def cut(path, size):
    """Take some bytes off the end, as a crash would."""
    path.write_bytes(path.read_bytes()[:-size])
    return path
