"""The failures that users can mend, each with its exit status."""


class FairallocError(Exception):
    """A failure whose message is the whole story: the command prints no traceback."""

    exit_status = 1


class InputError(FairallocError, ValueError):
    """A file, argument or setting is wrong."""

    exit_status = 2


class InfeasibleError(FairallocError, ValueError):
    """No allocation can keep the bounds."""

    exit_status = 3
