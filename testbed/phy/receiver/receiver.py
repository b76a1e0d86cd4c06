"""The receiver of one node: samples in, receptions out.

It is made only from what a real receiver knows, and it is given no transmission but the node's own.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft

from testbed.arrays import Complex, Mask, Real, complex_normal, mean_power
from testbed.dsp.alignment import Alignment
from testbed.dsp.bursts import blanked, hit_samples
from testbed.dsp.statistics import covariance, without_dc
from testbed.errors import SpoiledCaptureError
from testbed.phy.delay_profile import DelayProfile
from testbed.phy.frame import Layout
from testbed.phy.gmi import through
from testbed.phy.receiver.canceller import Fit, Regressors, between_bursts, follow
from testbed.phy.receiver.demodulation import Demodulator, window_advance
from testbed.phy.receiver.detection import CfoSearch, detect
from testbed.phy.receiver.estimation import Reception, estimate
from testbed.phy.receiver.timing import fine_timing
from testbed.phy.response import Response

_SURE_TO_FIND = 250.0  # the pilots' energy over the noise: five times the threshold of detection
_LEAST_NOISE = 1e-10  # of the strongest direction: beyond any converter, and above single precision's errors


@dataclass(frozen=True, eq=False)
class LinkPrior:
    """Holds what a sounding has shown of a link: where its paths and its CFO may lie."""

    name: str  # for messages
    response: Response  # it fixes the path from which delays count, and how strong a frame should be
    profile: DelayProfile
    search: CfoSearch
    wide_search: CfoSearch | None = None  # for a frame that should be plain, but is not within ``search``
    nonlinearity: float = 0.0  # for the node's own link: see ``Regressors``
    noise: Complex | None = None  # the shape of Σ across the frame's band, (subcarriers, M, M)
    weights: Real | None = None  # of each subcarrier's pilots, where the noise is very uneven


@dataclass(frozen=True, eq=False)
class OwnFrame:
    """Holds the frame that the node itself was sending: ``samples`` ``(N, period)`` and their layout."""

    layout: Layout
    samples: Complex


@dataclass(frozen=True, eq=False)
class Received:
    """Holds what the receiver made of one capture."""

    samples: Complex  # without DC
    own: Fit | None  # the first fit of the node's own signal
    reception: Reception | None  # None if no frame was found
    left: Complex | None = None  # by a user's canceller, after which no frame was found

    @property
    def cancelled(self) -> Complex | None:
        """The samples less the node's own signal, or None if nothing was subtracted."""
        if self.reception and self.reception.own_signal is not None:
            return without_dc(self.samples - self.reception.own_signal)
        return self.own.residual if self.own else self.left


class Receiver:
    """Cancels the node's own signal, finds the wanted frame, and estimates its channel and its noise.

    ``layout`` is that of the wanted frames, or None to cancel only. ``wanted`` is the prior of their link,
    and ``own`` that of the self-interference, or None to cancel nothing. ``noise_floor`` ``(M,)`` is each
    antenna's noise power in the band.

    ``align`` finds a frame's timing and CFO from nothing. A frame that repeats has no past to track, so each
    capture is searched. In a stream, ``StreamReceiver`` searches with this, and then tracks.
    """

    def __init__(
        self, layout: Layout | None, wanted: LinkPrior, noise_floor: Real, own: LinkPrior | None = None
    ) -> None:
        self.layout, self.wanted, self._own = layout, wanted, own
        self.noise_floor, self._scale = noise_floor, 1 / np.sqrt(noise_floor[:, None])

    def receive(self, samples: Complex, sent: OwnFrame | None = None) -> Received:
        """Receive a capture ``(M, time)``, taken while the node ``sent`` a frame or was silent.

        Raises ``SpoiledCaptureError`` if samples were lost, or if a signal that should be plain is missing.
        """
        samples, own, layout = without_dc(samples), None, self.layout
        if sent and self._own and (own := self.cancel(samples, sent.samples)) is None:
            self._insist(self._own, sent.layout, sent.layout.format.pilots.size, samples)
        if layout is None:
            return Received(samples, own, None)
        reception = self.find(samples, own)
        if reception is None:
            left, pilots = own.residual if own else samples, int(layout.format.pilots.sum())
            if self.wanted.wide_search and self._is_plain(self.wanted, layout, pilots, left):
                reception = self.find(samples, own, replace(self.wanted, search=self.wanted.wide_search))
            if reception is None:
                self._insist(self.wanted, layout, pilots, left)
        if sent and self._own and own is None and reception is not None:
            own = self.cancel(samples, sent.samples, under=reception)
            reception = (own and self.find(samples, own)) or reception
        return Received(samples, own, reception)

    def find(
        self, samples: Complex, own: Fit | None = None, prior: LinkPrior | None = None
    ) -> Reception | None:
        """Search for the wanted frame and estimate it, after the ``own`` fit if there is one."""
        if self.layout is None:
            return None
        layout, prior, form = self.layout, prior or self.wanted, self.layout.format
        left = _full_rank(without_dc(samples) if own is None else own.residual)
        if (alignment := self.align(left, prior)) is None:
            return None
        advance, _ = window_advance(prior.profile, form.prefix, form.fft_size)
        demodulator = Demodulator.place(form, alignment, samples.shape[1], advance)
        return estimate(
            left,
            layout,
            prior.profile,
            own,
            demodulator,
            layout.known[0],
            form.pilots,
            prior.noise,
            prior.weights,
        )

    def align(self, samples: Complex, prior: LinkPrior) -> Alignment | None:
        """Find the timing and the CFO of a repeating frame."""
        assert self.layout is not None
        return search(self._notched(samples, prior), self.layout.known[1], prior, self._preamble)

    def align_once(self, samples: Complex, cfos: CfoSearch, *, fine: bool) -> Alignment | None:
        """Find a frame that was sent once, by its preamble if that should be plain.

        The timing can be ``fine`` only if the frame lies in the middle of the ``samples``.
        """
        assert self.layout is not None
        prior, frame = replace(self.wanted, search=cfos), self.layout.known[1]
        plain = self._is_plain(prior, self.layout, len(self.layout.format.subcarriers), samples)
        hit = hit_samples(samples := self._notched(samples, prior))
        if (found := detect(samples, frame, cfos, hit, self._preamble, quick=plain)) is None or not fine:
            return found
        # Beside silence, the frame itself looks like a burst.
        return _timed(samples, frame, found, prior, hit & (hit.mean() < 0.5))

    @property
    def _preamble(self) -> int:
        assert self.layout is not None
        return int(self.layout.format.starts[0]) + self.layout.format.fft_size

    def _notched(self, samples: Complex, prior: LinkPrior) -> Complex:
        """Turn down a narrowband neighbour, which would hide the frame."""
        if prior.weights is None or self.layout is None:
            return samples
        frequencies = fft.fftfreq(samples.shape[1]) - prior.search.centre
        return fft.ifft(
            fft.fft(samples) * np.interp(frequencies, self.layout.format.frequencies, prior.weights)
        )

    def cancel(self, samples: Complex, frame: Complex, under: Reception | None = None) -> Fit | None:
        """Fit the node's own ``frame`` to the capture. None if it is too weak to find.

        A much stronger source hides the frame. Given the reception that it lies ``under``, it is looked for
        in the residual of the source's pilots.
        """
        assert self._own is not None
        prior, searched, head = self._own, samples, 256
        if under is not None:
            pilots = under.layout.format.pilots
            left = (under.cells - through(under.channel, under.layout.known[0])) * (pilots / pilots.mean())
            left[:, under.hit] = 0
            searched = under.demodulator.samples(left, under.phase)
            head = frame.shape[1]  # any shorter part would be drawn to the preamble, where most pilots lie
        if (alignment := search(searched, frame, prior, head)) is None:
            return None
        regressors = Regressors(frame, prior.profile, alignment, samples.shape[1], prior.nonlinearity)
        found = between_bursts(partial(follow, samples, regressors), samples.shape[1])
        found.check_unbroken()
        return found

    def _is_plain(self, prior: LinkPrior, layout: Layout, known: int, samples: Complex) -> bool:
        """Say whether so many ``known`` resource elements should stand out of all else in a capture."""
        arriving = self._scale * (prior.response.at(layout.format.frequencies) @ layout.beams)
        share = layout.streams * mean_power(arriving) / mean_power(self._scale * samples)
        # A design may leave most subcarriers empty, and their pilots with them.
        return known * min(float(np.any(layout.beams, axis=(1, 2)).mean()), share) > _SURE_TO_FIND

    def _insist(self, prior: LinkPrior, layout: Layout, known: int, samples: Complex) -> None:
        if self._is_plain(prior, layout, known, samples):
            raise SpoiledCaptureError(
                f"the signal of link {prior.name} is missing although its pilots were heard: "
                "its transmitter has stopped, or the bench has changed"
            )


def _full_rank(samples: Complex) -> Complex:
    """Add faint noise if the rows are linearly dependent, as after a user's canceller that forms one beam."""
    powers = np.linalg.eigvalsh(covariance(samples))
    if powers[0] > 1e-3 * _LEAST_NOISE * powers[-1]:
        return samples
    return samples + np.sqrt(_LEAST_NOISE * powers[-1]) * complex_normal(
        np.random.default_rng(0), samples.shape
    )


def search(samples: Complex, frame: Complex, prior: LinkPrior, head: int) -> Alignment | None:
    """Find the timing and the CFO of a known ``frame``, by its first ``head`` samples if they are enough."""
    hit = hit_samples(samples)
    if (coarse := detect(samples, frame, prior.search, hit, head)) is None:
        return None
    return _timed(samples, frame, coarse, prior, hit)


def _timed(samples: Complex, frame: Complex, coarse: Alignment, prior: LinkPrior, hit: Mask) -> Alignment:
    # The paths keep the gains with which they were sounded, although the bursts' share of the frame is gone.
    return fine_timing(blanked(samples, hit) / (1 - hit.mean()), frame, coarse, prior.response, prior.profile)
