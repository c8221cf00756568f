"""The data of a training that the user runs, checked as a fit would check them."""

from torchdenoise.fitting.minibatch import checked_stretches
from torchdenoise.models.denoiser import Denoiser
from torchdenoise.sources import Samples, Sensors, Source
from torchdenoise.training.samples import NoiseSamples


class NoiseWindows(NoiseSamples):
    """A LightningDataModule for a ``DenoiserTask``.

    Its batches are stretches of noise that pass the veto, with their pulses taken out.

    Up to a quarter of the data is held out for validation. Each batch is read when it is needed, so memory does not
    grow with the recording. It depends only on the seed, the step and the process, so a resumed training sees the
    same batches as an unbroken one.

    Args:
        model: The model that is to be trained. Its window and its reach set the length of the stretches.
        target, aux: As for ``fit``. ``target`` may also be a selection of a recording, which stays on disk.
        batch_size: The stretches in a batch. The default is 8, or fewer if they are long.
    """

    def __init__(
        self,
        model: Denoiser,
        target: Samples | Source,
        aux: Sensors | None = None,
        *,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(checked_stretches(model, target, aux), batch_size, seed)
