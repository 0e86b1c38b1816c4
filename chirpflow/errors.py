"""The errors that chirpflow raises on purpose. Each message names the place, the cause and the remedy."""


class ChirpflowError(Exception):
    """Any error that the command line reports without a traceback."""


class InputError(ChirpflowError, ValueError):
    """The data cannot be used as given. Exit status 2."""


class WorkflowError(ChirpflowError, ValueError):
    """A workflow or an option is wrong. Exit status 2."""


class RunError(ChirpflowError, RuntimeError):
    """A run failed or is incomplete. Exit status 1."""
