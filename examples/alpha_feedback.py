"""A small BCI: the share of alpha in the clean signal at Oz, four times a second.

python examples/alpha_feedback.py s01.rtclean EEG
"""

import asyncio
import sys

import numpy as np

from rtclean.live import Engine


async def main(model: str, stream: str) -> None:
    async with Engine(model, stream) as engine:
        row, size = engine.ch_names.index("Oz"), round(engine.model.sfreq)
        second, fresh = np.zeros(0), 0
        async for block in engine.blocks():
            second, fresh = np.append(second, block.clean[row])[-size:], fresh + len(block)
            if len(second) == size and fresh >= size / 4:
                power, fresh = (
                    np.abs(np.fft.rfft(np.hanning(size) * (second - second.mean()))) ** 2,
                    0,
                )
                share = power[8:13].sum() / power[2:31].sum()
                print(f"alpha {share:4.0%} {'#' * int(40 * share)}", flush=True)


asyncio.run(main(*sys.argv[1:]))
