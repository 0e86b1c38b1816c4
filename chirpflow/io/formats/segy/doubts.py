"""Signs that a SEG-Y file is not what its binary header says."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from chirpflow.io.formats.segy.fields import CODES, DIVISORS, trace_fields

_DEPTH_CODES = (25, 130)  # of a trace's kind, in revision 2 and in Seismic Unix
_DEPTH = re.compile(
    r"DEPTH[ -]+(MIGRAT|DOMAIN|SECTION|CONVER|VOLUME|CUBE|STACK|IMAG|STEP|INTERVAL|SAMPL|INCREMENT)"
    r"|\b(VERTICAL UNITS?|LAST SAMPLE|(?<!WATER )DEPTH RANGE)[ .:=(\d-]*(M|FT|FEET|MET(ER|RE)S?)\b(?!/)"
    r"|(DOMAIN|AXIS|DATA TYPE)\W+DEPTH|\b[A-Z]?P(RE)?-?SDM\b|\bIN DEPTH\b"
    r"|\b(SAMPL\w* +(INT|RATE|STEP|INC)\w*|DZ|Z[ -]UNITS?)[ .:=(\d]*(IN )?(M|FT|FEET|MET(ER|RE)S?)\b"
)
_SAMPLING = re.compile(
    r"(SAMPL\w* +(INT|RATE|STEP|INC|PERIOD|SPAC)|\bDT\b|TIME +(UNIT|STEP|INC|INT)"
    r"|\bUNITS?\b|\bTIMES? (ARE )?IN\b)"
    r"[^\d\n]{0,40}?(?P<number>\d*\.?\d+)? *(?<![A-Z])"
    r"(?P<unit>(PICO|NANO|MILLI)[ -]?SEC\w*|[PNM]S(EC)?(?![=:] *\d))\b"  # NS=500 is a number of samples
)
_UNITS = {"P": ("picoseconds", 1e-12), "N": ("nanoseconds", 1e-9), "M": ("milliseconds", 1e-3)}
# Revision 2.1's names for the fields of the trace header that are read.
_LAID_OUT = {
    **{"ffid": "field_record", "iline": "inline", "xline": "crossline", "co_scal": "position_scalar"},
    **{"sht_x": "source_x", "sht_y": "source_y", "rec_x": "receiver_x", "rec_y": "receiver_y"},
    **{name: name for name in ("cdp", "offset", "cdp_x", "cdp_y", "delay")},
}
_ENOUGH_WORDS = 300  # (15/16)^300 is 4e-9
_OTHER_UNIT = 200  # a smaller ratio between two intervals is put down to resampling


def about_the_axis(text: str, kinds: np.ndarray, interval: float | None) -> Iterator[str]:
    """Notes, if the text or the traces' kinds speak against an axis in time, with this interval if any."""
    text = text.upper()
    found = _DEPTH.search(text)
    if found or np.isin(kinds, _DEPTH_CODES).any():
        sign = f"Its text header has {found[0]!r}" if found else "Its trace headers say so"
        yield (
            f"It may be sampled in depth. {sign}. The axis is given as time all the same: if so, a "
            "millisecond usually stands for a metre or a foot, and a hertz for a cycle in a thousand."
        )
    if interval and interval >= 1e-6 and (other := next(_other_units(text, interval), None)):
        yield (
            f"Its text header speaks of {other}, and the interval is read as {interval * 1e6:g} "
            "microseconds. If that is wrong, set `sample_interval`, in seconds."
        )


def _other_units(text: str, interval: float) -> Iterator[str]:
    """The first unit after each mention of the sampling, if it does not suit the interval."""
    for found in _SAMPLING.finditer(text):
        unit, seconds = _UNITS[found["unit"][0]]
        stated = float(found["number"] or 0) * seconds
        if max(stated / interval, interval / stated) > _OTHER_UNIT if stated else seconds < 1e-6:
            yield f"{unit} ({found[0]!r})"


def about_the_headers(headers: np.ndarray, is_scaled: bool, has_integers: bool) -> Iterator[str]:
    """Notes on the factors in these trace headers that are not applied."""
    scalars = set(np.abs(headers["time_scalar"]).tolist())
    if not is_scaled and headers["delay"].any() and scalars <= {-each for each in DIVISORS}:
        yield "Bytes 215-216 are free before revision 1, so the delays are not scaled by them."
    if has_integers and (weights := headers["weight"][headers["weight"] != 0]).size:
        yield (
            f"Its traces have a weighting factor, such as 2^{-int(weights[0])} (bytes 169-170). "
            "The samples are as stored, without it."
        )


def about_the_layout(texts: bytes, moved: Mapping[str, int]) -> Iterator[str]:
    """A note, if revision 2.1's layout in these extended text headers has fields in other places."""
    usual, places = trace_fields({}), {}
    for code in CODES:
        layout = texts.decode(code).partition("<segy-layout")[2]
        for entry in re.findall(r"<entry\b[^>]*>", re.sub(r"(?s)<extension\b.*?</extension>", "", layout)):
            stated = dict(re.findall(r"""(\w+)\s*=\s*["'](\w*)""", entry))
            name, byte = _LAID_OUT.get(stated.get("name", "")), stated.get("byte", "")
            if name and name not in moved and byte.isdecimal() and int(byte) != usual[name][0]:
                places[name] = byte
    if places:
        yield (
            f"Its layout puts {', '.join(f'{name} at byte {byte}' for name, byte in places.items())}, but "
            "they are read from the usual places. To move a coordinate, set `header_bytes`."
        )


def about_ibm_floats(words: np.ndarray) -> tuple[bool, list[str]]:
    """Whether samples that are labelled as IBM's are IEEE floats, and any note.

    An IBM float's fraction starts with a hexadecimal digit other than 0. One IEEE float in 12 does not.

    >>> about_ibm_floats(np.sin(np.arange(200), dtype="f4").view("u4"))[0]
    True
    """
    words = words[words & 0xFFFFFF != 0].astype("u4")
    odd = np.count_nonzero(words & 0xF00000 == 0)
    if odd < max(2, 0.005 * words.size):
        return False, []
    # Some recorders wrote IBM floats with one exponent, and garbled bytes are of any size.
    exponents = (words >> 24) & 0x7F
    if odd < words.size / 2 and exponents.min() < exponents.max() < 0x70:
        return True, ["Its header says IBM floats, but the samples are IEEE floats, and are read as such."]
    return False, [
        "Its samples are read as IBM floats, as its header says, but many are not normalised. "
        "If they are IEEE floats, set the format in bytes 3225-3226 to 5."
    ]


def about_ieee_floats(words: np.ndarray) -> Iterator[str]:
    """A note, if samples that are labelled as IEEE floats are all normalised IBM floats."""
    words = np.unique(words[words & 0x7FFFFFFF != 0])
    is_varied = words.size >= _ENOUGH_WORDS and np.unique((words >> 24) & 0x7F).size > 2
    if is_varied and (words & 0xF00000).all() and np.unique((words >> 20) & 0xF).size == 15:
        yield (
            "Its samples are read as IEEE floats, as its header says, but their bits are those of IBM "
            "floats. If that is what they are, set the format in bytes 3225-3226 to 1."
        )
