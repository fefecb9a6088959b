"""Write the tables and figures of docs/benchmarks.md. Run it on an idle machine."""

from benchmarks import (
    damage,
    defaults,
    fingerprints,
    fitting,
    headline,
    matching,
    networks,
    page,
    photographs,
    readable,
    real,
    resources,
    speed,
    stacks,
)

SECTIONS = {
    "defaults": defaults.quality,
    "sample": defaults.sample,
    "stripes": defaults.stripes,
    "cost": defaults.cost,
    "damage": damage.damage,
    "readable": readable.readable,
    "matching": matching.matching,
    "print-speed": matching.print_speed,
    "adapting": matching.adapting,
    "stacks": stacks.stacks,
    "speed": speed.ratios,
    "filters": networks.filters,
    "solve": networks.solve,
    "learning": speed.learning,
    "grey": photographs.grey,
    "blind": photographs.blind,
    "summary": headline.summary,
    "colour": photographs.colour,
    "prints": fingerprints.supervised,
    "unsupervised": fingerprints.unsupervised,
    "fitting": fitting.real_noise,
    "noise2void": fitting.without_references,
    "deblurring": fitting.beyond_noise,
    "microscopy": real.microscopy,
    "cameras": real.cameras,
    "volume": real.volume,
    "large": resources.large,
    "training": resources.training,
    "tiny": resources.tiny,
    "start": resources.start,
}

if __name__ == "__main__":
    page.run("benchmarks", "benchmarks.md", SECTIONS)
