"""Tables laid out as each vendor's program saves them, with made-up samples.

Each maker gives the text, and what must be read from it: names, rate and events.
"""

import numpy as np

N = 600
EEG = np.random.default_rng(0).normal(0, 20, (N, 14)).round(2)
OTHER = np.random.default_rng(1).uniform(0.2, 1, (N, 20)).round(3)
EPOC = ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"]
MUSE = ["TP9", "AF7", "AF8", "TP10"]


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def code(i):
    return {100: 7, 400: 12}.get(i, 0)


def mind_monitor():
    bands = [f"{band}_{site}" for band in ("Delta", "Alpha") for site in MUSE]
    rows = [["TimeStamp", *bands, *(f"RAW_{site}" for site in MUSE), "HSI_TP9", "Elements"]]
    for i in range(N):
        since = np.timedelta64(round((i // 12 * 12 + i % 12 / 9) / 0.256), "ms")
        time = np.datetime64("2020-01-31T23:59:59.000") + since
        stamp = str(time).replace("T", " ")
        rows += [[stamp, *[""] * 13, f"/Marker/{code(i)}"]] * bool(code(i))
        rows.append([stamp, *OTHER[i // 26, :8], *(800 + EEG[i, :4]).round(2), 1])
    return text(rows), MUSE, 256, ["/Marker/7", "/Marker/12"]


def emotiv():
    title = ["title:a", " start timestamp:1600000000.0", " sampling rate:eeg_128;mot_32;pow_8"]
    names = ["Timestamp", "EEG.Counter", "EEG.Interpolated", *(f"EEG.{name}" for name in EPOC)]
    names += ["EEG.RawCq", "MarkerIndex", "MarkerType", "MarkerValueInt", "EEG.MarkerHardware"]
    rows = [title, [*names, "CQ.AF3", "EQ.AF3", "POW.AF3.Theta"]]
    for i in range(N):
        marker = [1 + i // 200, 1, code(i)] if code(i) else [""] * 3
        start = [f"{1.6e9 + i / 128:.6f}", i % 128, 0, *(4200 + EEG[i]).round(2), 500 + i % 7]
        rows.append([*start, *marker, 0, 4, 4, "" if i % 16 else OTHER[i, 0]])
    return text(rows), EPOC, 128, ["7", "12"]


def brainflow():
    rows = [
        [i % 256, *(3e4 + EEG[i, :8]), *OTHER[i, :3], 192, *[0] * 9, 1.6e9 + i / 250, code(i)]
        for i in range(N)
    ]
    rows = [[f"{value:.6f}" for value in row] for row in rows]
    return text(rows, "\t"), [f"ch{k}" for k in range(2, 10)], 250, ["7", "12"]


def openvibe():
    rows = [["Time:512Hz", "Epoch", *MUSE, "Event Id", "Event Date", "Event Duration"]]
    for i in range(N):  # events are written after the fact, and can share a row
        events = ["33025:32769", f"{100 / 512:.10f}:{400 / 512:.10f}", "0.0000000000:0.0000000000"]
        rows.append([f"{i / 512:.10f}", i // 32, *EEG[i, :4], *(events if i == 415 else [""] * 3)])
    return text(rows), MUSE, 512, ["33025", "32769"]


def neuroelectrics():
    rows = [
        [*(1e7 + 1e3 * EEG[i, :8]).round().astype(int), 12, -9800, 40, code(i), 16 * 10**11 + 2 * i]
        for i in range(N)
    ]
    return text(rows, "\t"), [f"ch{k}" for k in range(1, 9)], 500, ["7", "12"]


TABLES = {
    "mind-monitor.csv": mind_monitor,
    "emotiv.csv": emotiv,
    "brainflow.csv": brainflow,
    "openvibe.csv": openvibe,
    "neuroelectrics.easy": neuroelectrics,
}
