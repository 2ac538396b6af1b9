"""Build the data sets and their reference values, which a benchmark otherwise does as it goes."""

from benchmarks import datasets
from benchmarks.cache import cache_directory
from benchmarks.datasets import climate

climate.winds()
datasets.fashion_labels()
datasets.ratings()
datasets.neighbours_eigenvalues()
datasets.layer_singular_values()
datasets.singular_values("fashion", centred=True)
datasets.singular_values("cells_tall", centred=True, scaled=True)
for name in datasets.RANKS | datasets.SYNTHETIC_RANKS:
    datasets.singular_values(name, centred=name in datasets.SYNTHETIC_RANKS)
    print(f"{name}: {datasets.matrix(name).shape}", flush=True)
print(f"The data sets are in {cache_directory()}")
