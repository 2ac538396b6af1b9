"""AnnData, in memory or backed by a file, and its sparse matrices in files."""

from typing import Any

from sketchlin._operands.containers.adapter import Adapter, Axis, Request
from sketchlin._operands.containers.disk.compressed import compressed_operand
from sketchlin._operands.containers.sliced import Sliceable
from sketchlin._operands.operand import Operand
from sketchlin._operands.views.selection import Selection


class AnnData(Adapter):
    module, classes = "anndata", ("AnnData", "Raw")

    def read(self, request: Request) -> Any:
        cells = self.data
        # A backed view's own X would load it whole, and nothing public says what it selects.
        if isinstance(cells, self.library.Raw):
            if cells._adata.isbacked and (view := cells._adata).is_view:
                whole = view._adata_ref.raw
                return _selection(whole.X, view._oidx, _genes(cells, whole, request), request)
        elif cells.is_view and cells.isbacked:
            return _selection(cells._adata_ref.X, cells._oidx, cells._vidx, request)
        if (X := cells.X) is None:
            raise ValueError(
                f"{request.name} is an AnnData whose X is None; pass one of its layers."
            )
        return X

    def rows(self) -> Axis:
        return Axis(self.data.obs_names)

    def columns(self) -> Axis:
        return Axis(self.data.var_names)


def _selection(X: Any, rows: Any, columns: Any, request: Request) -> Operand:
    stored = SparseDataset(X) if SparseDataset.recognises(X) else Sliceable(X)
    return Selection(stored.read(request), rows, columns)


def _genes(part: Any, whole: Any, request: Request) -> Any:
    """A part of a backed `raw` still has every gene in its X. Only its names show the choice."""
    if part.var_names.equals(whole.var_names):
        return slice(None)
    places = whole.var_names.get_indexer_for(part.var_names)
    if len(places) != part.n_vars or (places < 0).any():
        raise ValueError(
            f"{request.name} is a part of a backed AnnData's raw, whose var_names do not tell its "
            "genes apart; call to_memory() on the AnnData first."
        )
    return places


class SparseDataset(Adapter):
    module, classes = "anndata.abc", ("CSRDataset", "CSCDataset")

    def read(self, request: Request) -> Operand:
        return compressed_operand(self.data.group, self.data.shape, self.data.format, request.name)
