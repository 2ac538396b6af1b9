"""Write docs/benchmarks.md and its pictures from the sections' results."""

import shutil
import statistics
from collections.abc import Iterable, Sequence

from benchmarks import results
from benchmarks.picture import speed_ups
from benchmarks.report import Race, format_ratio, markdown
from benchmarks.results import Result

DOCS = results.CHECKOUT / "docs"

_HEAD = """\
# Benchmarks

![The speed-up of each workload on its peer](figures/speed-ups.png)"""

_METHOD = """
    Both sides get the same input and run in turn, in one process. sketchlin has its default
    options, unless others are shown. Only a row that names `fast` has that extra, with its loops
    compiled beforehand; the rest run with `SKETCHLIN_JIT=0`. A time is the median of a few runs, or
    one run if that takes seconds, and the error beside it is the worst. **A speed-up below 1× is a
    loss.** On a virtual machine a speed-up can halve or double between runs. `make bench` measures
    everything and rewrites this page; after that, `make bench BENCH=svd` renews a section.
"""

_DATA = """\
## Data

Input is float64 unless marked. The real data comes from Debian packages, which `apt-get download`
fetches and nothing installs, into `~/.cache/sketchlin` (or `$SKETCHLIN_CACHE`). The layers come
from Hugging Face, through `huggingface_hub`.

| name | matrix | source |
| --- | --- | --- |
| fashion | 70,000×784 images of clothes | Fashion-MNIST; Zalando SE, MIT licence |
| neighbours | graph of 70,000 nodes | each fashion image linked to its 15 nearest, on 50 principal components |
| video | 795×27,648 grey frames | `vtest.avi` from the OpenCV examples |
| photo | 2,988×5,312, grey | "seeding" by Clements Engelhardt, CC0 |
| text | 126,240×54,422 sparse word counts | the GNU Collaborative International Dictionary of English, GPL-2+ |
| layers | eight float32 matrices, 768×768 to 768×3,072 | the weights of the first two blocks of `distilbert/distilgpt2`, Apache-2.0 |
| winds, ocean | float32 fields: 132×73×144, and 12×19×90×180 with land missing | US Navy winds and the World Ocean Atlas, through NOAA |
| ratings | 671×9,066 sparse | MovieLens; GroupLens, Harper and Konstan, 2015 |
| embeddings | 400,000×768 float32 | synthetic: normal entries, with column j scaled by 1/√j |
| cells | float32 CSR: tall 50,000×2,000, wide 20,000×15,000 | synthetic single-cell counts, about 10% non-zero, with a flat bulk of noise |
| genotypes | 300×50,000 CSR | synthetic, a third non-zero |"""  # noqa: E501


def publish(sections: Sequence[Result]) -> None:
    """Also prints each section's range of speed-ups, for the README."""
    races = {each["title"]: found for each in sections if (found := _races(each))}
    speed_ups(races).savefig(DOCS / "figures" / "speed-ups.png", dpi=110)
    for name in (name for each in sections for name in each["figures"]):
        shutil.copyfile(results.directory() / name, DOCS / "figures" / name)
    (DOCS / "benchmarks.md").write_text(_page(sections), encoding="utf-8")
    for title, group in races.items():
        ratios = [each.speed_up for each in group]
        least, median, most = (format_ratio(f(ratios)) for f in (min, statistics.median, max))
        print(f"{title}: {least} to {most}, median {median}")


def _races(section: Result) -> list[Race]:
    return [Race(**each) for piece in section["pieces"] for each in piece.get("races", [])]


def _page(sections: Sequence[Result]) -> str:
    machine = _once((each["machine"] for each in sections), " and on ")
    versions = _once((version for each in sections for version in each["versions"]), ", ")
    paragraphs = " ".join(_METHOD.split()), f"Measured on {machine}, with {versions}."
    parts = [_HEAD, *(markdown({"text": paragraph}) for paragraph in paragraphs)]
    for section in sections:
        parts += [f"## {section['title']}", *map(markdown, section["pieces"])]
    return "\n\n".join([*parts, _DATA]) + "\n"


def _once(names: Iterable[str], separator: str) -> str:
    return separator.join(dict.fromkeys(names))
