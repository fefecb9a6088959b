"""Names and limits that the command line's help needs, in a module that imports nothing."""

PRESETS = ("fast", "balanced", "best")
#: The preset that restores ridges, where the others remove noise.
FINGERPRINT = "fingerprint"
NOISE_MODELS = ("auto", "gaussian", "poisson-gaussian")
LEARNABLE = (
    "fidelity",
    "fidelity_map",
    "kernel_weight",
    "patch_weights",
    "offset_weights",
    "degree_power",
    "edge_power",
    "edge_blur",
    "guide_blur",
    "step",
    "mixing",
    "all",
)
#: The default limit on the pixels of a file that are held at once.
MAX_PIXELS = 250_000_000
