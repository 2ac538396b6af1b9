"""Later data must have the columns of the earlier data."""

from sketchlin._operands.base import Operand


def check_same_columns(
    operand: Operand, width: int, names: tuple[str, ...] | None, name: str
) -> None:
    check_same_width(operand.shape[1], width, name)
    given = operand.column_names
    if names is None or given is None or given == names:
        return
    new, known = next(pair for pair in zip(given, names, strict=True) if pair[0] != pair[1])
    raise ValueError(
        f"{name} has the column {new!r} where the earlier data had {known!r}; "
        "pass the same columns in the same order."
    )


def check_same_width(given: int, width: int, name: str) -> None:
    if given != width:
        raise ValueError(
            f"{name} has {given} columns, but the earlier data had {width}; pass the same columns."
        )
