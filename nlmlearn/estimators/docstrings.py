"""Entries that several public docstrings share, and the decorator that fills them in."""

import inspect
import re
from typing import TypeVar

T = TypeVar("T")

_PARAMETERS = """
noise_model : {"auto", "gaussian", "poisson-gaussian"}
    The kind of noise. "gaussian" is white noise, and "poisson-gaussian" is sensor noise, whose
    variance grows with brightness. "auto" estimates the kind from the images, or means "gaussian"
    if ``sigma`` is given. In the paper's two classes, None means "auto" for the pretrained model on
    several scales, and otherwise "gaussian".
sigma : float, one per channel, array or None
    The standard deviation of the noise, or a map of it with the shape of one image. For sensor
    noise it is the read noise. If None, it is estimated from the images.
gain : float, one per channel, or None
    The gain of known sensor noise, whose variance is gain · (value − camera_offset) + sigma².
camera_offset : float, or one per channel
    The value that the sensor reports in the dark.
strength : float
    How much noise is removed. Values above 1 multiply the noise level. Values below 1 blend the
    result with the input, and 0 returns the input.
keep_flux : float, "auto" or None
    The standard deviation, in pixels, of a Gaussian window over which the result keeps the local
    means of the input. About 1 preserves the flux of faint spots and the height of weak transients,
    but leaves more noise. "auto" is 16, except where the mean of the input is itself biased: in a
    camera's colour picture, and where white noise is clipped. Whatever its width, structure that is
    significant in the input is given back too. None turns both corrections off.
return_std : bool
    Whether to also return the expected error of each pixel, which takes about five times as long.
missing : {"raise", "keep", "fill"}
    How to treat NaN, infinity, masked entries and ``nodata``. "raise" refuses them, "keep" returns
    them unchanged, and "fill" replaces them by estimates. They never influence other pixels.
nodata : float or None
    A value that marks missing pixels.
hot_pixels : {"keep", "fill"}
    Whether isolated extreme pixels are kept, since they may be stars or molecules, or replaced.
stripes : {"auto", "remove", "keep"}
    What happens to offsets of whole rows or columns, and to a film's ripple, when the noise is
    estimated automatically. "auto" removes those that are too faint to be significant one by one,
    and warns of stronger ones, which may be signal. "remove" and "keep" apply to all of them.
    After a ``fit`` whose references lack the stripes, "auto" removes them all.
film : bool
    Whether the images are consecutive frames of a video, which are then denoised jointly.
    ``channel_axis`` still counts the axes of one frame. With one more axis, the input is several
    videos.
bayer : bool or "auto"
    Whether the images are raw 2 × 2 colour mosaics. "auto" warns if an image looks like one;
    ``denoise`` and the pretrained models then also treat it as one.
channel_axis : int or None
    The axis of one image that holds its channels. None means that the images are grey.
channel_mode : {"auto", "together", "apart"}
    Whether channels are denoised jointly. "auto" separates channels that show different content.
spatial_ndim : {1, 2, 3}
    The number of spatial axes: 1 for signals, 2 for pictures and 3 for volumes.
image_shape : tuple or None
    If given, each row of a 2-D ``X`` is one flattened image of this shape.
data_range : float or None
    The peak value for PSNR and SSIM. If None, it is inferred from the clean images.
max_memory : int or str
    The working memory per process, in addition to the input and the output, as bytes or as text
    such as "2GB". Larger images are processed in tiles.
n_threads : int or None
    The number of threads. None uses all cores that are available to the process.
n_jobs : int or None
    The number of joblib workers among which the images are distributed.
fidelity : float, array or "auto"
    The fidelity λ. Larger values keep the result closer to the input. An array must have the shape
    of one image. "auto" takes the preset's, or derives it from the noise level.
kernel_weight : float, array or "auto"
    The weight w on the squared patch distance, which is summed over the patch and the channels. On
    several scales it is in units of the noise level, and otherwise in those of the image. Larger
    values connect fewer pixels. An array must have the shape of the patch. For the combined kernel,
    a pair gives the weights of the centre pixel and of the patch. "auto" takes the preset's, or
    derives it from the noise level.
preset : {"auto", "pretrained"} or None
    "pretrained" uses shipped values for all parameters that are not given, for up to three passes.
    It takes any noise, and solves on several scales; with ``forward``, another ``data_term``, a
    fidelity map or ``boundary="zero"`` it has one scale and one fitted noise level. None is the
    paper's equation. "auto" is None if ``fidelity``, ``kernel_weight`` or ``kernel`` is given, and
    otherwise "pretrained".
kernel : {"auto", "nlm", "yaroslavsky", "combined"} or object
    Whether the edge weights compare patches ("nlm" and "auto"), single pixels, or both. An object
    must have the methods ``value(d)`` and ``derivative(d)`` for arrays of patch distances;
    ``value(d)`` replaces exp(−d).
patch_radius : int, one per spatial axis, or "auto"
    The radius ρ of the patches, whose side is 2ρ + 1. "auto" takes the preset's, or else 1.
search_radius : int, one per spatial axis, or "auto"
    The radius ε of the search window, whose side is 2ε + 1. "auto" takes the preset's, or else 3.
data_term : {"gaussian", "poisson", "huber"} or object
    The cost ψ(u, f) at each pixel. "gaussian" is (u − f)² / 2, "poisson" suits photon counts, and
    "huber" tolerates outliers. An object must have the methods ``value(u, f)``, ``gradient(u, f)``
    and ``curvature(u, f)`` for arrays, and be convex in u.
forward : array, scipy.sparse.linalg.LinearOperator or None
    The operator K that degraded the clean image before the noise was added. An array is a
    point-spread function. A ``LinearOperator`` maps a flattened image, or each flattened channel,
    to one of the same size, and requires the whole image to fit in ``max_memory``.
threshold : float
    The threshold ι. Edge weights up to this value are set to zero.
boundary : {"free", "zero"}
    The boundary condition. "free" mirrors patches at the border. "zero" is the paper's, which
    surrounds the image with zeros.
solver_tol : float
    The relative residual at which the solver stops. Below 1e-4 the weights are stored in 32 bits
    instead of 16, and below 1e-6 all arithmetic is in float64.
solver_max_iter : int
    The number of iterations after which the solver stops with a ``ConvergenceWarning``.
n_passes : int
    The number of solves; the paper uses one. Each later pass builds its kernel from the previous
    result and the noisy image, and uses a mixture of the two as its data.
later_passes : list of dict, or None
    One dictionary for each pass after the first. It may set ``fidelity``, ``kernel_weight``, the
    two radii, and the parameters from ``offset_weights`` to ``step``. The others are chosen
    automatically; for pictures, the patch and search radii are 1 and 2 larger than the first's.
offset_weights : (2, n) array, None or "auto"
    Factors on Γ_ij (first row) and on its exponent (second row), for offsets j − i of length 1, 2,
    4 and so on. Here and in the next eight parameters, "auto" takes the preset's value, or else the
    one that leaves the paper's equation unchanged.
degree_power : float or "auto"
    The exponent a with which the fidelity of each pixel becomes λ · η^a.
edge_power : float or "auto"
    The exponent b with which Γ_ij is divided by (η_i η_j)^b. This strengthens the edges of rare
    patterns.
edge_blur : float or "auto"
    The width, in pixels, of a blur that is applied to the weights of each offset.
guide_blur : float or "auto"
    The width, in pixels, of a blur that is applied to the image whose patches are compared.
noisy_guide : float or "auto"
    If positive, patches are also compared in the noisy image, multiplied by this factor.
noisy_data : float or "auto"
    The data of the problem is b + noisy_data · (f − b), where b is the blurred image, or in a later
    pass the previous result.
noisy_result : float or "auto"
    The multiple of f − b that is added to the result.
step : float or "auto"
    The factor s with which the result becomes f + s · (u − f).
scales : list of dict, or "auto"
    How the pretrained model adapts to each scale and to the kind of noise, in the form of
    ``scales_``. It has one dictionary for each scale, from the finest.
loss : {"mse", "ssim", "self", "sure"} or callable
    The training loss. "self" (blind spots, as in Noise2Void) and "sure" need no ``y``; "sure"
    assumes white Gaussian noise. A callable takes (denoised, clean), and returns the value of the
    loss and its gradient with respect to the denoised image.
warm_start : bool
    Whether ``fit`` starts from the parameters of the previous fit.
random_state : int, generator or None
    Controls the validation split and the random batches.
verbose : int
    If positive, ``fit`` shows a progress bar, or writes one line per validation if the output is
    not a terminal.
X : array, list of arrays, masked array, Dask array or xarray ``DataArray``
    One noisy image, a stack of them along axis 0, or a list of them.
X_val : images or None
    Noisy images for validation. If given, ``validation_fraction`` is ignored.
y_val : images or None
    The references of ``X_val``.
sample_weight : one number per image, or None
    The weight of each image in the mean.
groups : one label per image, or None
    Images with the same label, or with the same reference, are never divided between training and
    validation.
checkpoint : path or None
    A file to which the run is saved every few seconds, and from which an interrupted run resumes.
    It is deleted when the run ends.
guide : images like ``X``, or None
    The images from which the kernels are built. If None, ``X`` is used.
"""
_ENTRIES = dict(re.findall(r"^(\w+) : (.*(?:\n    .*)+)", _PARAMETERS, re.MULTILINE))
_BLOCKS = {
    "noise": "<noise_model gain camera_offset strength>",
    "pixels": "<missing nodata hot_pixels stripes bayer>",
    "axes": "<channel_mode spatial_ndim image_shape>",
    "resources": "<max_memory n_threads n_jobs>",
    "problem": "<kernel data_term forward>",
    "solver": "<threshold boundary solver_tol solver_max_iter>",
    "extensions": "<later_passes offset_weights degree_power edge_power edge_blur"
    " guide_blur noisy_guide noisy_data noisy_result step scales>",
    "transform": """Denoise images.

Parameters
----------
<X guide?>

Returns
-------
array or list of arrays
    The denoised images, in the form, shape and units of ``X``. They are neither rescaled nor
    clipped. The type is float64 for float64 input, and otherwise float32. For a Dask array the
    result is lazy.""",
    "score": """Measure the quality of the denoised ``X``.

Parameters
----------
<X>
y : images, labels or None, default=None
    The clean images. Without them the PSNR is estimated from ``X`` alone: by SURE if the
    noise is white and Gaussian, and otherwise on pixels that are hidden from the denoiser.
<sample_weight guide?>

Returns
-------
float
    The mean PSNR per image, in dB.""",
    "predict": """Denoise images, as :meth:`transform` does.

Parameters
----------
<X return_std>

Returns
-------
result : array or list of arrays
    In the form, shape and units of ``X``.
std : array or list of arrays
    The expected error of each pixel, in the same form. Only with ``return_std``.""",
    "save": """Write the fitted model to a file that :func:`nlmlearn.load_model` reads.

Parameters
----------
path : path
    The file to write; no extension is added. It is a versioned ``.npz`` without pickles. An
    existing file is replaced atomically.""",
    "operator": """Build the first pass's matrix diag(λ) + diag(η) − Γ for one image, in float64.

It is the matrix that :meth:`transform` solves with, so constant regions and hot pixels have
no edges in it. With another ``data_term`` or with ``forward``, it has that problem's graph,
and the λ of the data term on its diagonal. On several scales it is the finest one's,
with the λ of luminance. It must fit in ``max_memory``.

Parameters
----------
image : array
    One noisy image.
sparse : bool, default=False
    Whether to return a sparse matrix instead of a matrix-free operator.

Returns
-------
scipy.sparse.linalg.LinearOperator or scipy.sparse.csr_array
    The matrix, with the pixels numbered in C order.""",
    "input attributes": """model_params_ : dict
    The values at the time of ``fit`` of the parameters that define the model, such as
    ``channel_mode``.
n_features_in_ : int
    The number of columns of ``X``. Defined only if ``X`` is a table of flattened images.
feature_names_in_ : array of str
    The names of those columns, if the table has any.""",
    "noise attributes": """sigma_ : float or array
    The noise level of the training images.
gain_, read_noise_, variance_intercept_ : array or None
    The sensor noise of each channel, whose variance is ``gain_ * value + variance_intercept_``.
    None for other kinds of noise.
noise_calibration_ : float or None
    The factor by which ``transform`` multiplies its noise estimate of each image. None if it uses
    the fitted noise for all images, as the paper's equation always does.
noise_record_ : dict or None
    The fitted noise model as plain data, if the attributes above do not describe it completely.
n_channels_ : int
    The number of channels of the training images.
roughness_ : array
    The smallest and the largest typical difference between neighbouring pixels among the training
    images. An image far outside this range causes a ``DataShiftWarning``, unless the pretrained
    model of the paper's two classes follows its level.""",
    "paper attributes": """fidelity_, kernel_weight_ : float or array
    The values of λ and w in the first pass.
patch_radius_, search_radius_ : int or tuple
    The radii of the first pass.
offset_weights_ : array or None
    The value of ``offset_weights`` in the first pass.
degree_power_, edge_power_, edge_blur_, guide_blur_ : float
    The values of these parameters in the first pass.
noisy_guide_, noisy_data_, noisy_result_, step_ : float
    The values of these parameters in the first pass.
later_passes_ : list of dict
    The parameters of each later pass.
scales_ : list of dict, or None
    For each scale, the coefficients by which the parameters follow the kind of noise. None if the
    model has one scale.
learned_params_ : dict
    The arguments with which :class:`NonlocalDenoiser` gives the same results.
guided_ : bool
    Whether ``fit`` was given a ``guide``.""",
    "training attributes": """start_ : dict
    An entry like those of ``history_``, for the starting parameters.
n_iter_ : int
    The number of iterations.
stop_reason_ : str
    Why training ended.
validation_score_ : float
    The mean PSNR of the chosen parameters on held-out images. With ``loss="ssim"`` it is the SSIM,
    and with a callable loss it is the negative of that loss. NaN without validation.
validation_indices_ : array
    The indices of the images in ``X`` that were used for validation, whole or in part.
pairs_ : list of dict
    One entry per pair, which is empty if the pair was used as given. Otherwise it has the reason
    why the pair was "left_out", or a description of the "change" with the "shift", "gain" and
    "offset" that were applied to its reference.""",
    "unused groups": """groups : one label per image, or None, default=None
    Ignored. It lets a search route the same metadata to every denoiser.""",
    "the paper": """M. D'Elia, J. C. De los Reyes and A. Miniguano-Trujillo, "Bilevel parameter
learning for nonlocal image denoising models", Journal of Mathematical Imaging and Vision.
Preprint: https://arxiv.org/abs/1912.02347""",
}


def fill_docstring(documented: T) -> T:
    """Expand a docstring's lines like ``<sigma gain>``; each default comes from the signature.

    A name with a question mark is left out if the signature lacks it.
    """
    signature = inspect.signature(documented).parameters  # type: ignore[arg-type]

    def entry(name: str) -> str:
        kind, description = _ENTRIES[name].split("\n", 1)
        if signature[name].default is not inspect.Parameter.empty:
            kind += f", default={signature[name].default!r}".replace("'", '"')
        return f"{name} : {kind}\n{description}"

    def entries(line: re.Match[str]) -> str:
        names = (n.rstrip("?") for n in line[1].split() if n[-1] != "?" or n[:-1] in signature)
        return "\n".join(map(entry, names))

    placeholder = re.compile(r"^<([\w ?]+)>$", re.MULTILINE)
    text = inspect.cleandoc(documented.__doc__ or "")
    text = placeholder.sub(lambda line: _BLOCKS.get(line[1], line[0]), text)
    documented.__doc__ = placeholder.sub(entries, text)
    return documented
