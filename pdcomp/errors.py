"""The package's exception and warning."""


class CompositionError(ValueError):
    """The data cannot be read as compositions; the message says where and why."""


class ImputationWarning(UserWarning):
    """Something in the data was worked around; ``explain`` gives the detail."""
