"""The sensors and their products: the signals that the transfer functions act on."""

import itertools
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdenoise.nn.level import MEANS, slow_level
from torchdenoise.nn.network import Filtering, Network, RectifierNetwork, leading_zeros
from torchdenoise.spectral.convolution import SINC_HALF_WIDTH, filter_in_blocks, fractional_advance

MODELS = ("linear", "quadratic", "mixing", "network")
BRANCHES, BRANCH_TAPS = 6, 512
# A filter that is trained on samples reaches so many samples back by default, which lets a mode ring down.
FILTER_REACH = 128
# Beyond this many standard deviations a sample is taken as missing, before its powers overflow.
ABSURD = 1e9
LOUD = 3e3


def without_holes(x: Tensor) -> tuple[Tensor, Tensor | None, float]:
    """``x`` with zero for NaN and absurd values, a mask of those if there are any, and its largest size."""
    low, high = x.detach().aminmax()
    if low > -ABSURD and high < ABSURD:
        return x, None, float(max(-low, high))
    holes = ~(x.abs() < ABSURD)
    x = x.masked_fill(holes, 0)
    return x, holes, float(x.detach().abs().max())


def fixed_products(inputs: int, degree: int, pairs: bool = False) -> list[tuple[int, ...]]:
    """Each sensor's powers from 2 to ``degree``, then the product of each pair if that is wanted."""
    powers = [(sensor,) * order for order in range(2, degree + 1) for sensor in range(inputs)]
    return powers + (list(itertools.combinations(range(inputs), 2)) if pairs else [])


def mean_and_size(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean and standard deviation, over its finite samples."""
    x = torch.where(x.isfinite(), x.double(), torch.nan)
    # Measured from its median, a constant channel is exactly zero.
    centre = x.nanmedian(-1, keepdim=True).values
    mean = (x - centre).nanmean(-1, keepdim=True)
    return (centre + mean)[:, 0].nan_to_num(0), (x - centre - mean).square().nanmean(-1).sqrt().nan_to_num(0)


def crop(x: Tensor, samples: int) -> Tensor:
    return x[..., samples : x.shape[-1] - samples]


class Features(nn.Module):
    """Standardised sensors, then fixed products of them, then learned products, then the outputs of a network.

    Args:
        inputs: The number of sensors.
        products: Which sensors each fixed product multiplies: ``(0, 0)`` is the first one squared.
        branches: The number of learned products ``(Σᵢ gᵢ * xᵢ)(Σᵢ hᵢ * xᵢ)``.
        branch_taps: The odd length of each ``g`` and ``h``.
        oversample: Products are formed at this multiple of the rate. At 1 they alias, as in the paper.
        network: A module whose outputs are further features.

    Attributes:
        level_limits, level_samples: As for ``slow_level``. Without them the products are the paper's.
    """

    offset: Tensor
    scale: Tensor
    active: Tensor
    mean: Tensor
    level_limits: Tensor | None

    def __init__(
        self,
        inputs: int,
        products: Sequence[Sequence[int]] = (),
        branches: int = 0,
        branch_taps: int = 1,
        oversample: int = 1,
        network: Network | None = None,
    ) -> None:
        super().__init__()
        self.inputs, self.oversample = inputs, oversample
        self.products = [tuple(product) for product in products]
        self.network = network
        self.fixed_count = inputs + len(self.products)
        self.count = self.fixed_count + branches + (0 if network is None else network.outputs)
        self.branch_filters: Tensor
        filters = torch.zeros(branches, 2, inputs, branch_taps, dtype=torch.float64)
        if branches:
            self.branch_filters = nn.Parameter(filters)
        else:
            self.register_buffer("branch_filters", filters)
        self.register_buffer("offset", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(inputs, dtype=torch.float64))
        self.register_buffer("active", torch.ones(inputs, dtype=torch.bool))
        self.register_buffer("mean", torch.zeros(self.count, dtype=torch.float64))
        self.register_buffer("level_limits", None, persistent=False)
        self.level_samples = 0

    @classmethod
    def untrained(cls, inputs: int, model: str, window_samples: int, network: Network | None = None) -> "Features":
        if model == "network" and network is None:
            network = RectifierNetwork(inputs, 2 * min(FILTER_REACH, window_samples // 2) + 1)
        if model != "mixing":
            return cls(inputs, fixed_products(inputs, 2 if model == "quadratic" else 1), network=network)
        taps = min(BRANCH_TAPS, window_samples // 4) // 2 * 2 + 1
        made = cls(inputs, (), BRANCHES, taps, oversample=2, network=network)
        # A product of two zero filters has no gradient.
        nn.init.normal_(made.branch_filters, std=(inputs * taps) ** -0.5)
        return made

    def take_scales(self, other: "Features") -> None:
        """Standardise as other features of the same sensors and fixed products do."""
        for name in ("offset", "scale", "active"):
            self.get_buffer(name).copy_(other.get_buffer(name))
        self.mean[: other.count] = other.mean
        self.level_limits, self.level_samples = other.level_limits, other.level_samples

    def set_scales(self, aux: Tensor) -> None:
        """From ``[input, samples]``. A constant sensor is left out."""
        offset, size = mean_and_size(aux)
        self.offset.copy_(offset)
        self.scale.copy_(torch.where(size > 0, size, 1))
        self.active.copy_(size > 0)
        x = self.usable(aux, torch.float64)[0]
        self.mean.copy_(self(nn.functional.pad(x, (self.context, self.context))).mean(-1))

    @property
    def branches(self) -> int:
        return len(self.branch_filters)

    @property
    def are_learned(self) -> bool:
        """Whether any features have parameters of their own, or come from a module of the user's."""
        return self.count > self.fixed_count

    @property
    def context(self) -> int:
        """Samples needed on each side of a span."""
        return max(self._product_context, 0 if self.network is None else self.network.reach)

    @property
    def _product_context(self) -> int:
        oversampled = self.oversample > 1 and bool(self.products or self.branches)
        return self.branch_filters.shape[-1] // 2 + (2 * SINC_HALF_WIDTH if oversampled else 0)

    @property
    def lookahead(self) -> int:
        """How much of the context after a span really counts. Learned filters may begin with zeros."""
        of_products = self._product_context - leading_zeros(self.branch_filters)
        return max(of_products, 0 if self.network is None else self.network.lookahead)

    @property
    def level_memory(self) -> int:
        """The number of past samples that set the sensors' level."""
        return MEANS * self.level_samples

    @property
    def level_lag(self) -> int:
        """The number of samples within which the level follows a jump."""
        return (MEANS // 2 + 1) * self.level_samples

    def follow_level(self, limits: Sequence[float], samples: int) -> None:
        """Form the products about each sensor's slow level. With 0 ``samples`` they are the paper's."""
        self.level_limits = self.offset.new_tensor(limits) if samples else None
        self.level_samples = samples

    def level(self, x: Tensor, start: int, stop: int) -> Tensor | None:
        """Return the slow level of standardised sensors over a span, which may reach past their ends."""
        if self.level_limits is None:
            return None
        first, last = max(0, start - self.level_memory), min(stop, x.shape[-1])
        level = slow_level(x[..., first:last], self.level_limits, self.level_samples, start < self.level_memory)
        if level is None:
            return None
        return level[..., torch.arange(start, stop, device=x.device).clamp(first, last - 1) - first]

    def sensors_of(self) -> list[tuple[int, ...]]:
        """For each feature, the sensors that it depends on."""
        singles = [(index,) for index in range(self.inputs)]
        return singles + self.products + [tuple(range(self.inputs))] * (self.count - self.fixed_count)

    def units(self) -> Tensor:
        """One standardised unit of each feature, in the sensors' own units. Learned features have none."""
        scale = self.scale.double()
        fixed = [scale[list(product)].prod()[None] for product in self.products]
        return torch.cat([scale, *fixed, scale.new_ones(self.count - self.fixed_count)])

    def names(self, input_names: Sequence[str]) -> list[str]:
        fixed = [
            "*".join(input_names[i] + (f"^{n}" if n > 1 else "") for i, n in Counter(product).items())
            for product in self.products
        ]
        branches = [f"branch{index}" for index in range(self.branches)]
        outputs = [f"network{index}" for index in range(self.count - self.fixed_count - self.branches)]
        return [*input_names, *fixed, *branches, *outputs]

    def standardize(self, aux: Tensor, dtype: torch.dtype) -> Tensor:
        return standardize(aux, self.offset, self.active / self.scale, dtype)

    def usable(self, aux: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """Standardised sensors with zero for missing samples, and where those were, if anywhere."""
        x, missing, peak = without_holes(self.standardize(aux, dtype))
        # The rounding error of a huge glitch would spread over its whole FFT block.
        if peak ** max([2 if self.branches else 1, *map(len, self.products)]) > LOUD:
            x = x.double()
        return x, None if missing is None else missing & self.active[:, None]

    def forward(self, x: Tensor, filtering: Filtering = filter_in_blocks, level: Tensor | None = None) -> Tensor:
        """Map standardised ``[..., input, context + samples + context]`` to ``[..., feature, samples]``.

        The ``level`` is that of the same samples.
        """
        if self.count == self.inputs:
            return x
        parts = [crop(x, self.context)]
        if self.products or self.branches:
            motion = x if level is None else x - level
            parts.append(self._products(crop(motion, self.context - self._product_context), filtering))
        if self.network is not None:
            parts.append(self.network(crop(x, self.context - self.network.reach), filtering))
        return torch.cat(parts, dim=-2)

    def _products(self, x: Tensor, filtering: Filtering) -> Tensor:
        signals = crop(x, self.branch_filters.shape[-1] // 2)
        if self.branches:
            signals = torch.cat([signals, filtering(x, self.branch_filters.flatten(0, 1))], dim=-2)
        products = self._multiply(crop(signals, 2 * SINC_HALF_WIDTH if self.oversample > 1 else 0))
        # Upsampling, multiplying and decimating, done one phase of the finer grid at a time.
        for phase in range(1, self.oversample):
            advance = fractional_advance(phase / self.oversample).to(x.device)
            products = products + filtering(self._multiply(filtering(signals, advance)), advance.flip(-1))
        return products / self.oversample

    def _multiply(self, signals: Tensor) -> Tensor:
        pairs = [(self.inputs + 2 * branch, self.inputs + 2 * branch + 1) for branch in range(self.branches)]
        rows = []
        for first, *others in [*self.products, *pairs]:
            row = signals[..., first, :]
            for other in others:
                row = row * signals[..., other, :]
            rows.append(row)
        return torch.stack(rows, dim=-2)


def standardize(x: Tensor, offset: Tensor, gain: Tensor, dtype: torch.dtype) -> Tensor:
    """``(x − offset)·gain`` per channel. A large offset goes before any rounding to ``dtype``."""
    offset, gain = offset.to(x.device)[:, None], gain.to(x.device)[:, None]
    if x.numel() <= 2**14:
        return ((x - offset) * gain).to(dtype)
    # With offsets this small and ordinary units, rounding first loses nothing and saves a pass.
    if (offset * gain).abs().max() < 4 and ((gain == 0) | (gain.log10().abs() < 20)).all():
        rounded = x.to(dtype)
        scaled = rounded * gain.to(dtype) if rounded is x else rounded.mul_(gain.to(dtype))
        return scaled.sub_((offset * gain).to(dtype))
    out = torch.empty(x.shape, dtype=dtype, device=x.device)
    step = max(1024, 2**17 // max(1, x[..., :1].numel()))
    for start in range(0, x.shape[-1], step):
        out[..., start : start + step] = (x[..., start : start + step] - offset).mul_(gain)
    return out
