"""``nlmlearn fit``."""

import argparse
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from nlmlearn._choices import FINGERPRINT
from nlmlearn.cli.console import say, tell
from nlmlearn.cli.engine import shared_settings
from nlmlearn.cli.training_files import Files, PairReader
from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
from nlmlearn.estimators.cascade import NonlocalCascadeRegressor
from nlmlearn.estimators.fitting import UNSUPERVISED
from nlmlearn.learning.losses import sure_objection
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.atomic import as_private_as, check_writable


def _method(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the estimator's class and the settings that only it has."""
    cascade = options.method == "cascade"
    own, foreign = (("preset", "max_time"), ("learn", "passes"))[:: 1 if cascade else -1]
    for name in (*foreign, *["film"] * (options.film and not cascade)):
        if getattr(options, name) is not None:
            raise ValueError(
                f"--{name.replace('_', '-')} does not apply to --method {options.method}. "
                "Leave it out."
            )
    if "keep_flux" in options and not cascade:
        raise ValueError("--keep-flux does not apply to --method bilevel. Leave it out.")
    given = {
        {"passes": "n_passes"}.get(name, name): getattr(options, name)
        for name in (*own, "max_iter")
        if getattr(options, name) is not None
    }
    return NonlocalCascadeRegressor if cascade else BilevelNonlocalRegressor, given


def _check_folders(options: argparse.Namespace) -> None:
    if not (options.noisy or options.clean):
        raise ValueError("Give --noisy, --clean, or both.")
    if options.preset == FINGERPRINT and not (options.noisy and options.clean):
        raise ValueError("The fingerprint preset learns from pairs. Give --noisy and --clean.")
    for flag, noisy, clean in (
        ("--", options.noisy, options.clean),
        ("--validation-", options.validation_noisy, options.validation_clean),
    ):
        if clean and not noisy and not options.sigma:
            raise ValueError(
                f"With only {flag}clean, give the level of noise to add, such as --sigma 25."
            )
        if noisy and not clean and (options.loss or "mse" * bool(options.clean)) in ("mse", "ssim"):
            raise ValueError(f"This loss needs references. Give {flag}clean, or --loss self.")


def _loss(options: argparse.Namespace, files: Files) -> str:
    """Choose the loss. Without references, SURE is used only if its assumptions pass a test."""
    if options.loss or files.references is not None:
        return str(options.loss or "mse")
    return "self" if sure_objection(spread_over(files.noisy, 8)) else "sure"


def _resumes(options: argparse.Namespace, checkpoint: Path) -> bool:
    """Return whether to resume a checkpoint. One that exists needs --resume or --overwrite."""
    if checkpoint.exists() and not (options.resume or options.overwrite):
        raise FileExistsError(
            f"{checkpoint} holds an unfinished run. Continue it with --resume, or start again with "
            "--overwrite."
        )
    return bool(options.resume) and checkpoint.exists()


@contextmanager
def _set_aside(checkpoint: Path) -> Iterator[None]:
    """Move an earlier checkpoint aside, and restore it if the new run fails before saving one."""
    earlier = checkpoint.replace(checkpoint.with_name(f"{checkpoint.name}.earlier"))
    try:
        yield
    except BaseException:
        if not checkpoint.exists():
            earlier.replace(checkpoint)
        raise
    finally:
        earlier.unlink(missing_ok=True)


def _expected_gain(gain: float, error: float) -> str:
    if round(gain, 2) <= 0:
        return "No gain over nlmlearn denoise was found on held-out images."
    doubt = f"standard error {error:.2f} dB"
    if math.isnan(error):
        doubt = "one held-out scene gives no standard error"
    return f"Expected gain over nlmlearn denoise on new images: {gain:.2f} dB ({doubt})."


def _summarise(model: Any, files: Files, held: Files | None) -> None:
    used = len(files.paths) - sum("left_out" in pair for pair in model.pairs_)
    tell(f"Trained on {used} image(s) for {model.n_iter_} iteration(s); {model.stop_reason_}.")
    if model.loss in UNSUPERVISED:
        tell(f"The loss was {model.loss!r}.")
    if not math.isnan(model.validation_score_):
        label = "Validation SSIM" if model.loss == "ssim" else "Validation PSNR"
        label = label if (held or files).references is not None else "Estimated validation PSNR"
        form = "{:.4f}" if model.loss == "ssim" else "{:.2f} dB"
        before, now = map(form.format, (model.start_["validation_score"], model.validation_score_))
        tell(f"{label}: {before} at the start, {now} now.")
    if not math.isnan(getattr(model, "expected_gain_", math.nan)):
        tell(_expected_gain(model.expected_gain_, model.expected_gain_se_))


def run(options: argparse.Namespace) -> int:
    """Train a model on noisy images, clean images, or pairs of both."""
    _check_folders(options)
    kind, settings = _method(options)
    shared_settings(options, 1)  # Refuses contradictory options before any file is read.
    output = options.output
    output.parent.mkdir(parents=True, exist_ok=True)
    check_writable(output, overwrite=True)
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    resumes = _resumes(options, checkpoint)
    if options.resume and not resumes:
        if output.is_file() and not options.overwrite:
            tell(f"{output} is finished, and there is nothing to resume.")
            return 0
        say(f"There is no {checkpoint}, so training starts from the beginning.")
    # An interrupted run leaves its best model so far, which the finished one replaces.
    check_writable(output, options.overwrite or resumes)
    with ExitStack() as closing:
        reader, held = PairReader(options, closing), None
        files = reader.read(options.noisy, options.clean)
        if options.validation_noisy or options.validation_clean:
            held = reader.read(options.validation_noisy, options.validation_clean)
        if options.bayer is None and reader.mosaics == {True}:
            options.bayer = True
        model = kind(
            loss=_loss(options, files),
            align=False if options.no_align else "auto",
            random_state=options.seed,
            verbose=int(not options.quiet),
            **settings | shared_settings(options, len(files.noisy[0])) | {"missing": "keep"},
        )
        validation = (None, None) if held is None else (held.noisy, held.references)
        # The pages of one file, and the files with one reference, mostly show one specimen.
        groups = files.paths if 1 < len(set(files.paths)) < len(files.paths) else None
        if checkpoint.exists() and not resumes:
            closing.enter_context(_set_aside(checkpoint))
        closing.enter_context(as_private_as(reader.sources))
        model.fit(files.noisy, files.references, *validation, groups=groups, checkpoint=checkpoint)
    with as_private_as(reader.sources):
        model.set_params(missing=options.missing, nodata=options.nodata).save(output)
    _summarise(model, files, held)
    tell(f"Saved {output}.{' The same command with --resume continues it.' * checkpoint.exists()}")
    return int(reader.failed > 0)
