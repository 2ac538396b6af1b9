"""Pick a section's rows by part of their label."""

from collections.abc import Collection


class NoSuchRow(LookupError):
    """No label contains the text that was asked for."""


def select(labels: Collection[str], text: str) -> list[str]:
    """The labels that contain `text`; "x" will do for "×"."""
    chosen = [label for label in labels if text.replace("×", "x") in label.replace("×", "x")]
    if not chosen:
        raise NoSuchRow("\n  ".join([f"No row contains {text!r}; choose from:", *labels]))
    return chosen
