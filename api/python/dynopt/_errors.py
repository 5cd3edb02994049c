"""What the package raises and warns of."""


class Error(RuntimeError):
    """A program was not compiled, loaded or run. `code`, such as "input_shape", never changes."""

    __module__ = "dynopt"

    def __init__(self, message: str, code: str):
        super().__init__(message, code)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[0])


class CompileWarning(UserWarning):
    """The compiler has something to say of a program that it did compile."""

    __module__ = "dynopt"


class FallbackWarning(UserWarning):
    """Under `torch.compile`, an op runs in PyTorch."""

    __module__ = "dynopt"
