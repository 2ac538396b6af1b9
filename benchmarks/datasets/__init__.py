"""Data, built once from a download or a seed. ``python -m benchmarks.datasets`` builds it.

fashion      Fashion-MNIST; Zalando SE, MIT licence
video        vtest.avi from the OpenCV examples; do not redistribute it or its frames
photo        "seeding" by Clements Engelhardt, CC0
aitzgorri    by Aitzol Berasategi, CC BY 4.0
text         the GNU Collaborative International Dictionary of English, GPL-2+
ratings      MovieLens; GroupLens, Harper and Konstan, 2015; do not redistribute it
neighbours   the nearest-neighbour graph of fashion
layers       weight matrices of distilbert/distilgpt2, from Hugging Face; Apache-2.0
cells        synthetic single-cell counts, tall and wide
embeddings   synthetic, tall and dense
wide_sparse  synthetic genotypes
"""

import functools
import gzip
import re
import string
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.cache import Array, cached_array, cached_sparse, model_file, package_file
from benchmarks.datasets import exact, synthetic

RANKS = {"fashion": 50, "video": 10, "video_full": 10, "photo": 100, "text": 100}
SYNTHETIC_RANKS = {"cells_tall": 50, "cells_wide": 50, "wide_sparse": 30, "embeddings": 50}
# The shape, and the median number of counts in a cell.
CELLS = {"tall": ((50_000, 2000), 400), "wide": ((20_000, 15_000), 1800)}
# The weight matrices of the first two blocks: 768×2,304, 768×768, 768×3,072 and 3,072×768.
LAYERS = tuple(
    f"h.{block}.{part}"
    for block in range(2)
    for part in ("attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj")
)

_LARGEST_GRAM = 4096
_PHOTOGRAPHS = {
    "seeding": "seeding_by_Clements_Engelhardt.jpg",
    "aitzgorri": "aitzgorri_by_Aitzol_Berasategi.jpg",
}
_BASE64_DIGITS = string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/"


def fashion() -> Array:
    """70,000 images of clothes as rows of 784 bytes."""
    return cached_array("fashion", lambda: _read_idx("images-idx3", header=16).reshape(-1, 784))


def fashion_labels() -> Array:
    """The class, 0 to 9, of each row of `fashion`."""
    return cached_array("fashion_labels", lambda: _read_idx("labels-idx1", header=8))


def fashion_components() -> Array:
    """The scores of `fashion` on its 50 exact principal components."""

    def build() -> Array:
        X = matrix("fashion")
        X -= X.mean(axis=0)
        scores: Array = X @ np.linalg.eigh(X.T @ X)[1][:, :-51:-1]
        return scores

    return cached_array("fashion_components", build)


def neighbours() -> Any:
    """Each of `fashion_components` linked to its 15 nearest, as a float64 `csr_array`.

    It is (A + Aᵀ)/2, so a link weighs 1 if both ends chose it, and ½ if one did.
    """

    def build() -> Any:
        from sklearn.neighbors import kneighbors_graph

        chosen = scipy.sparse.csr_array(kneighbors_graph(fashion_components(), 15))
        return (chosen + chosen.T) / 2

    return cached_sparse("neighbours", build)


def neighbours_laplacian() -> Any:
    """I − D^-½ W D^-½ for the graph W of `neighbours`, as a float64 `csr_array`."""
    return scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(neighbours(), normed=True))


def neighbours_eigenvalues() -> Array:
    """The 64 smallest eigenvalues of `neighbours_laplacian`, ascending from zero."""
    return cached_array(
        "neighbours_eigenvalues", lambda: exact.laplacian_values(neighbours_laplacian(), 64)
    )


def video(*, full: bool = False) -> Array:
    """795 grey uint8 frames from a fixed camera: 144×192, or 576×768 if `full`."""
    if full:
        return cached_array("video_full", lambda: _decode_video(768, 576))
    return cached_array("video", lambda: _decode_video(192, 144))


def photograph(name: str, *, megapixels: float | None = None) -> Array:
    """An H×W×3 uint8 image: "seeding" (15.9 megapixels) or "aitzgorri" (6.3), maybe resized."""
    from PIL import Image

    path = package_file("lomiri-wallpapers-16.04", f"usr/share/backgrounds/{_PHOTOGRAPHS[name]}")
    image = Image.open(path).convert("RGB")
    if megapixels is not None:
        zoom = (megapixels * 1e6 / (image.width * image.height)) ** 0.5
        size = round(image.width * zoom), round(image.height * zoom)
        image = image.resize(size, Image.Resampling.LANCZOS)
    return np.array(image)


def photo() -> Array:
    """The photograph "seeding" in grey: 2,988×5,312 bytes."""
    from PIL import Image

    return cached_array(
        "photo", lambda: np.array(Image.fromarray(photograph("seeding")).convert("L"))
    )


def text() -> Any:
    """Word counts of dictionary entries, as a float64 `csr_array`."""
    return cached_sparse("text", lambda: _count_words(_dictionary_entries()))


def ratings() -> Any:
    """100,004 ratings from 0.5 to 5, by 671 users of 9,066 films, as a float64 `csr_array`."""
    return cached_sparse("ratings", _read_movielens)


def cells(kind: str) -> Any:
    """Synthetic single-cell data as a float32 `csr_array`; `kind` is a key of `CELLS`."""
    blocks = synthetic.cell_blocks(*CELLS[kind])
    return cached_sparse(f"cells_{kind}", lambda: scipy.sparse.vstack(list(blocks), format="csr"))


def wide_sparse() -> Any:
    """Synthetic genotypes: a 300×50,000 float64 `csr_array`, a third non-zero."""
    return cached_sparse("wide_sparse", lambda: synthetic.genotypes((300, 50_000)))


def embeddings() -> Array:
    """Synthetic embeddings: 400,000×768 float32."""
    return cached_array("embeddings", lambda: synthetic.embeddings((400_000, 768)))


def layers() -> dict[str, Array]:
    """The float32 matrices of distilgpt2 that `LAYERS` names."""

    def read(name: str) -> Array:
        from safetensors import safe_open

        path = model_file("distilbert/distilgpt2", "model.safetensors")
        with safe_open(path, framework="numpy") as weights:
            return np.asarray(weights.get_tensor(f"transformer.{name}.weight"))

    return {name: cached_array(f"layers/{name}", functools.partial(read, name)) for name in LAYERS}


def layer_singular_values() -> dict[str, Array]:
    """All the singular values of each of `layers`, in float64."""

    def compute(name: str) -> Array:
        return np.linalg.svdvals(layers()[name].astype(np.float64))

    return {
        name: cached_array(f"layers/{name}_singular_values", functools.partial(compute, name))
        for name in LAYERS
    }


def matrix(name: str) -> Any:
    """The data set `name`, a key of `RANKS` or `SYNTHETIC_RANKS`.

    It is float64, but for the cells and the embeddings.
    """
    if name == "embeddings":
        return embeddings()
    if name == "text":
        return text()
    if name == "wide_sparse":
        return wide_sparse()
    if name.startswith("cells_"):
        return cells(name.removeprefix("cells_"))
    readers = {
        "fashion": fashion,
        "video": video,
        "video_full": lambda: video(full=True),
        "photo": photo,
    }
    pixels = readers[name]()
    return pixels.reshape(len(pixels), -1).astype(np.float64)


def singular_values(name: str, *, centred: bool = False, scaled: bool = False) -> Array:
    """Reference singular values: all, or as many as the rank for the text and the wide cells."""

    def compute() -> Array:
        A = matrix(name)
        if min(A.shape) <= _LARGEST_GRAM:
            return exact.gram_values(A, centred=centred, scaled=scaled)
        if scaled:
            raise ValueError(f"name={name!r} has no scaled reference; pass a narrower data set.")
        return exact.lanczos_values(A, (RANKS | SYNTHETIC_RANKS)[name], centred=centred)

    return cached_array(
        f"{name}{'_centred' * centred}{'_scaled' * scaled}_singular_values", compute
    )


def batches(A: Any, rows: int) -> Iterator[Any]:
    """`A` as a stream."""
    return (A[start : start + rows] for start in range(0, A.shape[0], rows))


def _read_idx(kind: str, *, header: int) -> Array:
    parts = []
    for split in ("train", "t10k"):
        member = f"usr/share/datasets/fashion-mnist/{split}-{kind}-ubyte.gz"
        content = gzip.decompress(package_file("dataset-fashion-mnist", member).read_bytes())
        parts.append(np.frombuffer(content, np.uint8, offset=header))
    return np.concatenate(parts)


def _read_movielens() -> Any:
    """R's lazy-load index gives each object's offset and length; 4 bytes precede its zlib data."""
    import rdata

    directory = package_file("r-cran-dslabs", "usr/lib/R/site-library/dslabs/data")
    with warnings.catch_warnings(action="ignore"):  # About the extension, and R's encodings.
        offset, length = map(int, rdata.read_rds(directory / "Rdata.rdx")["variables"]["movielens"])
        packed = (directory / "Rdata.rdb").read_bytes()[offset + 4 : offset + length]
        table = rdata.conversion.convert(rdata.parser.parse_data(zlib.decompress(packed)))
    places = [
        table[name].factorize(sort=True)[0].astype(np.int32) for name in ("userId", "movieId")
    ]
    return scipy.sparse.csr_array((table["rating"].to_numpy(np.float64), tuple(places)))


def _decode_video(width: int, height: int) -> Array:
    import av

    path = package_file("opencv-doc", "usr/share/doc/opencv-doc/examples/data/vtest.avi")
    with av.open(str(path)) as container:
        frames = container.decode(video=0)
        return np.stack([f.to_ndarray(width=width, height=height, format="gray") for f in frames])


def _dictionary_entries() -> list[bytes]:
    """Each entry once; the index gives its offset and length in base 64 under every headword."""
    directory = package_file("dict-gcide", "usr/share/dictd")
    content = gzip.decompress((directory / "gcide.dict.dz").read_bytes())
    lines = (directory / "gcide.index").read_text(encoding="latin-1").strip().split("\n")
    spans = {tuple(map(_from_base64, line.split("\t")[1:3])) for line in lines}
    return [content[offset : offset + length] for offset, length in sorted(spans)]


def _from_base64(digits: str) -> int:
    return sum(_BASE64_DIGITS.index(digit) << 6 * place for place, digit in enumerate(digits[::-1]))


def _count_words(entries: list[bytes]) -> Any:
    """Count words of three or more letters, outside brackets, that occur in three entries."""
    columns: dict[bytes, int] = {}
    counts: list[int] = []
    indices: list[int] = []
    starts = [0]
    for entry in entries:
        words = Counter(re.findall(rb"[a-z]{3,}", re.sub(rb"\[[^\]]*\]", b" ", entry.lower())))
        indices.extend(columns.setdefault(word, len(columns)) for word in words)
        counts.extend(words.values())
        starts.append(len(indices))
    table = scipy.sparse.csr_array(
        (np.array(counts, np.float64), np.array(indices, np.int32), np.array(starts, np.int32))
    )
    table = table[:, np.flatnonzero(np.bincount(indices) >= 3)]
    table.sort_indices()
    return table
