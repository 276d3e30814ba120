"""Train the network that sets the eyes' gains. Run it as `python -m offline.training`.

With no `--start` there are two stages. The first leaves out the adults whom the studies score and
every second of their other people. Its network is also written as NAME-unscored.npz, so that it can
be judged on those. The second draws on everyone. With `--start` there is that alone.
"""

import argparse
import json
from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from offline.training import donors
from offline.training.command import common_parser, run, save_arrays
from offline.training.examples import Example
from offline.training.rounds import LEARNING_RATE, POOL, TUNING_RATE, Stage, train
from rtclean import RtcleanError
from rtclean.base.atomic import check_destination
from rtclean.estimator.network import LAYERS, Network, load_network

ROUNDS = 36, 48


def parser() -> argparse.ArgumentParser:
    options = common_parser("offline.training", __doc__)
    add = options.add_argument
    add("--add", type=Path, nargs="+", default=[], metavar="FILE", help="recordings of your own")
    add("--start", type=Path, metavar="FILE", help="weights to go on from, such as the package's")
    add("--rounds", type=int, nargs=2, default=ROUNDS, metavar="N", help="of each stage (36 48)")
    add("--examples", type=int, default=Stage.n_examples, metavar="N", help="new in each round")
    add("--steps", type=int, default=Stage.n_steps, metavar="N", help="in each round")
    add("--resume", action="store_true", help="from the checkpoint, NAME-checkpoint.npz")
    return options


def save(path: Path, network: Network, **more: object) -> None:
    save_arrays(path, **dict(zip(LAYERS, network.layers, strict=True)), **more)


def main(words: list[str]) -> None:
    arguments, settings = parser().parse_args(words), json.dumps(sorted({*words} - {"--resume"}))
    output, folder = arguments.output.with_suffix(".npz"), arguments.recordings
    if min(*arguments.rounds, arguments.examples, arguments.steps) < 1:
        raise RtcleanError("Rounds, examples and steps must each be 1 or more.")
    check_destination(output, arguments.overwrite)
    checkpoint, done = (
        output.with_stem(f"{output.stem}-checkpoint"),
        (int(bool(arguments.start)), 0),
    )
    network = load_network(arguments.start) if arguments.start else None
    if arguments.resume:
        network = load_network(checkpoint)
        with np.load(checkpoint) as stored:
            if stored["settings"] != settings:
                raise RtcleanError(f"{checkpoint} was made with other options. Give the same.")
            done = tuple(stored["done"].tolist())
    own = [donors.donor_of(path, "own") for path in arguments.add]
    total, pool = sum(arguments.rounds[done[0] :]) - done[1], deque[Example](maxlen=POOL)
    with tqdm(total=total * arguments.steps, unit="step", smoothing=0, mininterval=1) as bar:
        for number in range(done[0], 2):
            given = donors.public(folder, bool(number)) if folder else donors.Donors()
            if own and number:
                given = replace(given, groups=given.groups | {"own": own})
            sizes = arguments.rounds[number], arguments.examples, arguments.steps
            rate = TUNING_RATE if arguments.start else LEARNING_RATE
            losses: list[float] = []

            def stepped(loss: float, losses: list[float] = losses) -> None:
                losses.append(loss)
                bar.set_postfix(loss=f"{np.mean(losses[-Stage.n_steps :]):.3f}", refresh=False)
                bar.update()

            def finished(n_rounds: int, network: Network, number: int = number) -> None:
                save(checkpoint, network, done=[number, n_rounds], settings=settings)

            stage, n_done = (
                Stage(given, (arguments.seed, number), *sizes, rate),
                done[1] * (number == done[0]),
            )
            network = train(stage, pool, network, stepped, finished, n_done)
            save(output if number else output.with_stem(f"{output.stem}-unscored"), network)
    checkpoint.unlink()
    print(f"Wrote {output}: the weights {load_network(output).name}.")


if __name__ == "__main__":
    run(main)
