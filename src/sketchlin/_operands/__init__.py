"""One small interface over every container; algorithms never ask which one they were given."""

from sketchlin._operands.base import Operand
from sketchlin._operands.blocks import Block
from sketchlin._operands.containers.kinds import is_stream
from sketchlin._operands.dispatch import as_operand
from sketchlin._operands.progress import show_progress

__all__ = ["Block", "Operand", "as_operand", "is_stream", "show_progress"]
