"""The flags that several commands take."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

from typer import Option

Config = Annotated[
    str | None, Option(metavar="FILE", help="A file of execution keys, which replace the workflow's own.")
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a value, such as fit.max_chirps=10. May be repeated."),
]
DryRun = Annotated[bool, Option("--dry-run", help="Say what the run would take, and write nothing.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Start afresh, in place of an earlier result.")]
Select = Annotated[
    list[str] | None,
    Option(
        metavar="LABEL=VALUE",
        help="Only these traces: cdp=101, cdp=101,105 or cdp=101..200. May be repeated.",
    ),
]
Workers = Annotated[int | None, Option(metavar="N", help="Cores to use. By default, all.")]

AROUND_A_FIT: dict[str, Any] = {
    "detrend": Annotated[
        int | None, Option(metavar="DEGREE", help="First remove a polynomial: 0 for the mean, 1 for a line.")
    ],
    "window": Annotated[
        str | None, Option(metavar="TIME", help="Cut a long record into windows this long: 60 or 2min.")
    ],
    "overlap": Annotated[
        str | None, Option(metavar="TIME", help="How much of a window the next one shares.")
    ],
    "keep": Annotated[
        list[str] | None, Option(metavar="NAME", help="Store a large variable too, such as signal.")
    ],
}
# Each sets the key of the same name under a workflow's `input`.
INPUT: dict[str, Any] = {
    "variable": Annotated[
        str | None, Option(metavar="NAME", help="The array of samples, if several could be meant.")
    ],
    "dim": Annotated[str | None, Option(metavar="NAME", help="The dim along which the signal is sampled.")],
    "sample_interval": Annotated[
        str | None, Option(metavar="TIME", help="The time between samples, in place of what the file says.")
    ],
    "start": Annotated[
        str | None, Option(metavar="TIME", help="The first time to read: 1.5, 40ms or a date.")
    ],
    "end": Annotated[str | None, Option(metavar="TIME", help="The last time to read.")],
    "samples": Annotated[
        int | None, Option(metavar="N", help="How many samples to read, from --start or up to --end.")
    ],
    "select": Select,
    "join": Annotated[
        bool | None, Option("--join", help="Make one record of a channel's consecutive files.")
    ],
    "strict": Annotated[
        bool | None,
        Option(
            "--strict/--no-strict", help="Stop at a bad file. By default, only at one that is named alone."
        ),
    ],
    "iq": Annotated[bool | None, Option("--iq", help="The two channels or columns are I and Q.")],
    "sample_type": Annotated[
        str | None, Option(metavar="TYPE", help="A raw file's type of sample, such as cu8 or ci16_le.")
    ],
    "carrier_frequency": Annotated[
        str | None, Option(metavar="HZ", help="The frequency that the receiver was tuned to.")
    ],
}
EXECUTION: dict[str, Any] = {"workers": Workers, "config": Config, "overrides": Overrides}


def taking(**flags: Any) -> Callable[[Any], Any]:
    """Show typer these flags in place of a command's `**` parameter, which then receives them."""

    def declare(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        for name, hint in flags.items():
            default = False if get_args(hint)[0] is bool else None
            own.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)
            )
        command.__signature__ = inspect.Signature(own)
        return command

    return declare
