"""Choosing the devices that a network is trained on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from decoders.training import Schedule, job_slot
from features.errors import InputError, first_line, warn


class Devices(NamedTuple):
    """As Lightning's `Trainer` takes them."""

    accelerator: str
    devices: int | list[int]


def choose_devices(schedule: Schedule) -> Devices:
    """`auto` takes a GPU only if torch can compute on it. Jobs side by side take them in turn."""
    count = schedule.devices
    cpu = Devices("cpu", schedule.devices)
    if schedule.accelerator == "cpu":
        return cpu
    if gpus := torch.cuda.device_count():
        if gpus < count:
            raise InputError(
                f"trainer.devices={count} needs as many CUDA GPUs, and torch finds {gpus}. Lower "
                "it, or pass trainer.accelerator=cpu."
            )
        numbers = [(job_slot.get() * count + rank) % gpus for rank in range(count)]
        chosen, fault = Devices("cuda", numbers), _fault_of(f"cuda:{numbers[0]}")
    elif torch.mps.is_available() and count == 1:
        chosen, fault = Devices("mps", 1), _fault_of("mps")
    elif schedule.accelerator == "gpu":
        raise InputError("trainer.accelerator=gpu, but torch finds no GPU. Use auto or cpu.")
    else:
        return cpu
    if not fault:
        return chosen
    problem = f"torch cannot use the GPU ({fault})"
    if schedule.accelerator == "gpu":
        raise InputError(
            f"{problem}. Install a build that suits it, or pass trainer.accelerator=cpu."
        )
    warn(f"{problem}, so networks are trained on the CPU.", gravity="minor")
    return cpu


def is_out_of_memory(error: Exception) -> bool:
    """Only CUDA's allocator has a class for it."""
    return isinstance(error, torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and "out of memory" in str(error)
    )


@contextmanager
def explaining_full_memory(schedule: Schedule) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"The GPU ran out of memory. Lower trainer.batch_size from {schedule.batch_size}, run "
            "fewer jobs at once, or pass trainer.accelerator=cpu."
        ) from error


def _fault_of(device: str) -> str:
    """A GPU is also listed if its driver is too old, or if this build has no kernels for it."""
    try:
        torch.fft.rfft(torch.ones(4, device=device)).abs().sum().item()
    except Exception as error:  # A build without CUDA raises an AssertionError.
        return first_line(error)
    return ""
