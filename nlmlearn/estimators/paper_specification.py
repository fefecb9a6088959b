"""What the arguments of the paper's two classes say about their model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.analysis.policy import NoisePolicy
from nlmlearn.estimators.images import Images, check_map_fits
from nlmlearn.estimators.rules import RULES, check_parameters
from nlmlearn.estimators.specification import Specification
from nlmlearn.execution.method import Method
from nlmlearn.paper.converter import ParameterConverter, Pretrained, is_auto, passes_among
from nlmlearn.paper.data_terms import data_term_of
from nlmlearn.paper.family import (
    PaperFamily,
    fitted_policy,
    following_policy,
    graph_channels,
    noise_arguments,
    policy_for_problem,
)
from nlmlearn.paper.forward import forward_of, is_operator
from nlmlearn.paper.inverse_problem import InverseProblem
from nlmlearn.paper.kernel import KernelOptions
from nlmlearn.paper.model import model_of
from nlmlearn.paper.operator import first_operator
from nlmlearn.paper.parameters import PARAMETERS, PASS, RADII, learned_names
from nlmlearn.paper.profiles import CheckedProfile

# The radii of patch and search in the paper's equation, and for a single pass that learns "all".
_USUAL_RADII, _RADII_LEARNING_ALL = (1, 3), (2, 5)


class PaperSpecification(Specification):
    """The paper's model: its equation, its noise, and the parameters that are given."""

    def settled(self) -> dict[str, Any]:
        """Settle which model is meant, and what that implies for omitted arguments."""
        given = self.settings
        stated = not all(is_auto(given[name]) for name in ("fidelity", "kernel_weight", "kernel"))
        preset = (
            given["preset"] if not is_auto(given["preset"]) else None if stated else "pretrained"
        )
        # A map, an operator, another data term and a border of zeros all belong to the image's own
        # pixels and units.
        on_scales = preset and self._is_plain and given["boundary"] == "free" and not self.has_map
        return {
            "preset": preset,
            "kernel": "nlm" if is_auto(given["kernel"]) else given["kernel"],
            "on_scales": bool(on_scales),
            "noise_model": given["noise_model"] or ("auto" if on_scales else "gaussian"),
        }

    @property
    def _is_plain(self) -> bool:
        term = self.settings["data_term"]
        return self.settings["forward"] is None and isinstance(term, str) and term == "gaussian"

    @property
    def has_map(self) -> bool:
        """Whether λ is given, or learned, for each pixel."""
        learned = learned_names(self.settings.get("learn", ()), "nlm")
        return bool(np.ndim(self.settings["fidelity"])) or "fidelity_map" in learned

    @property
    def takes_any_shape(self) -> bool:
        fixed = self.has_map or is_operator(self.settings["forward"])
        return super().takes_any_shape and not fixed

    @property
    def _kernel_name(self) -> str:
        """The name of the patch distance, which for a kernel object is that of NL-means."""
        kernel = self.settings["kernel"]
        return kernel if isinstance(kernel, str) and not is_auto(kernel) else "nlm"

    @property
    def problem(self) -> InverseProblem | None:
        """The data term and the forward operator; None if they are the paper's own."""
        if self._is_plain:
            return None
        term, forward, boundary = (self.settings[n] for n in ("data_term", "forward", "boundary"))
        return InverseProblem(
            data_term_of(term), forward_of(forward, self.options.layout, boundary)
        )

    @property
    def learned(self) -> set[str]:
        """The names of what is learned."""
        learn, problem = self.settings.get("learn", ()), self.problem
        names, asked = (
            learned_names(learn, self._kernel_name),
            [learn] if isinstance(learn, str) else learn,
        )
        return problem.learnable(names, asked) if problem else names

    @property
    def family(self) -> PaperFamily:
        """What is never learned. It needs the :meth:`radii` among the settings."""
        given = self.settings
        profile = None if isinstance(given["kernel"], str) else CheckedProfile(given["kernel"])
        return PaperFamily(
            self.options.layout,
            self._kernel_name,
            given["patch_radius_"],
            given["search_radius_"],
            KernelOptions(given["boundary"], given["threshold"], profile),
            given["solver_tol"],
            given["solver_max_iter"],
            self.problem,
            given["on_scales"],
        )

    def policy(
        self, images: Images, noisy: Sequence[Array], references: Sequence[Array] | None
    ) -> NoisePolicy:
        """Find the noise in a sample of the images, against its references if there are any."""
        estimator, mosaic = self.options.noise_estimator(images), self.options.mosaic
        if problem := self.problem:
            self.check_images(images)
            return policy_for_problem(problem, estimator, noisy, references)
        if self.settings["on_scales"]:
            return following_policy(estimator, noisy, references)
        if mosaic and self.has_map:
            raise ValueError("bayer=True takes one fidelity, not a map. Leave out one of them.")
        # A kernel weight that is given sums over all channels, as the paper's equation says.
        fixed = not is_auto(self.settings["kernel_weight"]) or self.has_map
        if estimator.channel_mode == "auto" and fixed and not mosaic:
            estimator = replace(estimator, channel_mode="together")
        return fitted_policy(estimator, noisy, references, has_map=self.has_map)

    def _pretrained(self, policy: NoisePolicy) -> Pretrained | None:
        given, problem = self.settings, self.problem
        if not given["preset"] or (problem and problem.blurs):
            return None
        passes, channels = 1 if problem else given["n_passes"], graph_channels(policy)
        return Pretrained.find(given["spatial_ndim"], channels, passes, given["on_scales"])

    def radii(self, policy: NoisePolicy) -> list[Any]:
        """Return the radii of patch and search, with "auto" resolved."""
        given, radii = self.settings, [self.settings[name] for name in RADII]
        alone = "all" in self.learned and given["n_passes"] == 1 and given["spatial_ndim"] == 2
        wide = alone and all(map(is_auto, radii)) and not np.ndim(given["kernel_weight"])
        pretrained = self._pretrained(policy)
        usual = pretrained.radii if pretrained else _RADII_LEARNING_ALL if wide else _USUAL_RADII
        return [
            own if is_auto(stated) else stated for stated, own in zip(radii, usual, strict=True)
        ]

    def converter(self, policy: NoisePolicy, noisy: Sequence[Array]) -> ParameterConverter:
        """Return the converter that chooses the parameters that are omitted."""
        return self.family.starting_converter(policy, noisy, self._pretrained(policy))

    def passes(self) -> list[dict[str, Any]]:
        """Return the parameters of each pass as the user gave them."""
        settings, count, later = (
            self.settings,
            self.settings["n_passes"],
            self.settings["later_passes"],
        )
        if not (settings["on_scales"] or is_auto(settings["scales"])):
            raise ValueError(
                "scales needs preset='pretrained', one fidelity, data_term='gaussian', "
                "boundary='free' and no forward. Change those, or leave scales out."
            )
        later = [{}] * (count - 1) if later is None else later
        if len(later) != count - 1:
            raise ValueError(
                f"later_passes has {len(later)} entries, but n_passes is {count}. "
                "Give one for each pass after the first."
            )
        for given in later:
            if unknown := set(given) - {*PASS, *RADII}:
                raise ValueError(
                    f"later_passes has no parameter {unknown.pop()!r}. "
                    f"Choose from {', '.join((*PASS, *RADII))}."
                )
            check_parameters(given, RULES)
        passes = [{name: settings[name] for name in PARAMETERS}, *map(dict, later)]
        if problem := self.problem:
            problem.check_passes(passes)
        return passes

    def learned_params(self, method: Method) -> dict[str, Any]:
        """Return the arguments that state a fitted method, over any others of these settings."""
        (first, *later), given, policy = (
            passes_among(self.saved(method)),
            self.settings,
            method.policy,
        )
        found = first | {"n_passes": len(later) + 1, "later_passes": later or None}
        found |= {name: given[f"{name}_"] for name in RADII}
        if not given["on_scales"]:
            found |= {"preset": None, "scales": "auto"}
        if not given["on_scales"] or (policy.calibration is None and given["sigma"] is None):
            assert policy.fitted is not None
            found |= noise_arguments(policy.fitted, self.options.layout)
        return found

    def operator(self, method: Method, images: Images, sparse: bool) -> Any:
        """Return the first pass's matrix for one image."""
        self.check_suits(method, images)
        if len(images) > 1:
            raise ValueError(f"One operator needs a single image, but {len(images)} were given.")
        return first_operator(method, images[0], sparse)

    def saved(self, method: Method) -> dict[str, Any]:
        return super().saved(method) | self.family.attributes(method)

    def rebuilt(self, saved: Mapping[str, Any]) -> Method:
        from nlmlearn.estimators.restoring import paper_method

        return paper_method(saved, self.options, self.family)

    def applied(self, method: Method) -> Method:
        return self.family.applied(super().applied(method))

    def check_suits(self, method: Method, images: Images) -> None:
        super().check_suits(method, images)
        for values in model_of(method).starts:
            if values.fidelity.size > 1:
                check_map_fits(values.fidelity, images, "the fidelity map")

    def check_images(self, images: Images) -> None:
        if problem := self.problem:
            for index, image in enumerate(images):
                problem.check_image(image, index)

    def check_storable(self) -> None:
        own = [name for name in ("kernel", "data_term") if not isinstance(self.settings[name], str)]
        if own := own + ["forward"] * is_operator(self.settings["forward"]):
            raise ValueError(
                f"A model file holds no code, so it cannot hold the object given as {own[0]}. "
                "Store this estimator with pickle or joblib.dump."
            )
