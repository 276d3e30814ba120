"""What users clean chunks with."""

import numpy as np
from numpy.typing import ArrayLike

from rtclean.base.arrays import Floats
from rtclean.base.methods import DISTURBANCES
from rtclean.cleaning.checking import Misfit
from rtclean.cleaning.succession import Succession
from rtclean.errors import RtcleanError


class Cleaner:
    """Subtracts the artifact from consecutive chunks of one stream. Get one from `Model.cleaner`.

    Each output sample depends on that input sample and earlier ones only, and not on where the
    chunks are cut. A disturbance stays in its channels unless the model is to remove it, and
    eyes and heart are estimated without it.
    """

    def __init__(self, succession: Succession) -> None:
        self._succession = succession

    def process(self, chunk: ArrayLike) -> Floats:
        """The chunk (n_channels, n_times), in SI units, less the artifact. The input is kept."""
        return self._clean(self._checked(chunk))

    def _clean(self, data: Floats) -> Floats:
        return self._succession.process(data)

    @property
    def misfit(self) -> Misfit | None:
        """Why the data do not fit the model now, if they do not: its `kind` and a `message`.

        The kinds are "unit", "size" and "reference". Each also gives one `RtcleanWarning`.
        """
        return self._succession.heard.misfit

    @property
    def artifact_currents(self) -> Floats:
        """Eye and heart currents (n_currents, n_times) of the latest chunk, in A·m.

        `Model.current_names` names the rows.
        """
        return self._succession.currents

    @property
    def faulty_rows(self) -> list[int]:
        """The rows of the chunk that are ignored now.

        They are marked bad, NaN, flat, clipping or jumping, or have been noisy for a second.
        """
        return self._succession.heard.faulty_rows

    @property
    def quality(self) -> Floats:
        """For each row of the chunk, the share of its last quarter second that was undisturbed.

        It is a share of the input's power, from 1 down to 0, with eyes and heart not counted. A
        lead has 1 or 0, and a row that the model does not use has NaN.
        """
        return self._succession.heard.reading().quality

    @property
    def disturbances(self) -> dict[str, float]:
        """The shares of `"mains"`, `"sensors"`, `"muscle"` and `"movement"`, removed or not.

        They are means over the sensors, and add up to what `quality` lacks of 1.
        """
        shares = self._succession.heard.reading().disturbances
        return dict(zip(DISTURBANCES, shares.tolist(), strict=True))

    def cortical_currents(self, clean: ArrayLike) -> Floats:
        """Cortical currents, in A·m, of a chunk that `process` returned.

        The rows are the dipoles, or the regions given to `Model.cleaner`. Sensors that are faulty
        now, or not finite in the chunk, are predicted from the others.
        """
        return self._succession.cortical_currents(self._checked(clean))

    def _checked(self, chunk: ArrayLike) -> Floats:
        try:
            data = np.asarray(chunk, np.float64)
        except (TypeError, ValueError) as error:
            raise RtcleanError(f"A chunk must be an array of numbers: {error}") from error
        if data.ndim != 2 or len(data) != self._succession.n_rows:
            raise RtcleanError(
                f"A chunk must have the shape ({self._succession.n_rows} channels, n_times), not "
                f"{data.shape}. Transpose it, or name its channels in model.cleaner(ch_names)."
            )
        return data
