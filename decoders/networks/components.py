"""Building the optimiser, scheduler, loss, augmentations and callbacks that the settings name.

Method: Components of training
------------------------------
`trainer.optimizer`, `scheduler`, `loss`, `augmentation` and `callbacks` take a name, or a name with
options as in `{name: sgd, momentum: 0.8}`. With `_target_` they take any class of torch, Lightning,
another library, or a module in the folder that you run from, which is then copied into the run. An
example is
`trainer.callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_loss}]`.

- `optimizer` is given the parameters, the rate, and `trainer.weight_decay` if that is set.
- `scheduler` is given the optimiser, and `T_max`, `total_steps` or `max_lr` if it needs them. It
  steps after each epoch, or with `interval: step` after each batch, as cyclic ones do anyway.
- `loss` is called with the logits and the classes' numbers, or with estimates and standardised
  targets. A function will do.
- `augmentation` is called with a tensor of (windows, channels, samples), in µV for voltages, and
  returns one. A function will do, and so will braindecode's transforms.
- A callback is made anew for each stage of each fit. It can monitor `train_loss` and `val_loss`,
  and one that monitors `val_loss` sits out the stages that hold nothing out. `ModelCheckpoint` is
  refused.

These are the named augmentations, with their options' defaults:

- `noise` (`sd: 0.1`) adds white noise, relative to each channel's SD in its window.
- `gain` (`sd: 0.2`) scales each channel by a factor whose logarithm has this SD.
- `channel_dropout` (`p: 0.1`) sets channels to zero.
- `time_mask` (`share: 0.1`) sets a stretch of the window to zero.
- `time_shift` (`share: 0.1`) rolls the window. Use it only for labels that hold throughout a
  window.
- `sign_flip` (`p: 0.5`) inverts the window.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import Callback, Checkpoint
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LRScheduler, OneCycleLR, PolynomialLR

from decoders.networks.devices import is_out_of_memory
from decoders.training import Component, Schedule
from features.errors import InputError, check_choice, first_line

Loss = Callable[[Tensor, Tensor], Tensor]
_TENSOR_OPTIONS = ("weight", "pos_weight")


class Scheduler(NamedTuple):
    rates: LRScheduler
    interval: str
    """`epoch` or `step`."""


def optimizer_of(
    schedule: Schedule, parameters: Iterable[nn.Parameter], rate: float, usual_decay: float
) -> Optimizer:
    """Return AdamW with the network's `usual_decay`, unless the settings say otherwise."""
    decay = schedule.weight_decay
    if not (components := schedule.components("optimizer")):
        decay = usual_decay if decay is None else decay
        return torch.optim.AdamW(parameters, rate, weight_decay=decay)
    (component,) = components
    given = {"lr": rate} | ({} if decay is None else {"weight_decay": decay})
    for option in given.keys() & component.options.keys():
        key = "learning_rate" if option == "lr" else option
        raise InputError(f"trainer.{key} sets the optimiser's {option}. Leave that option out.")
    with _blaming(component):
        return _class_of(component, Optimizer)(parameters, **given, **_options(component))


def scheduler_of(schedule: Schedule, optimizer: Optimizer, rate: float) -> Scheduler | None:
    """One that needs to know its length, or its highest rate, is told them unless it has them."""
    if not (components := schedule.components("scheduler")):
        return None
    (component,) = components
    with _blaming(component):
        kind = _class_of(component, LRScheduler)
        options = _options(component)
        usual = "step" if issubclass(kind, OneCycleLR | CyclicLR) else "epoch"
        interval = options.pop("interval", usual)
        check_choice("trainer.scheduler.interval", interval, ("epoch", "step"))
        length = schedule.max_epochs * (schedule.steps if interval == "step" else 1)
        known = {"T_max": length, "total_steps": length, "max_lr": rate}
        if issubclass(kind, PolynomialLR):
            known["total_iters"] = length
        return Scheduler(kind(optimizer, **_accepted(kind, known) | options), interval)


def loss_of(schedule: Schedule) -> Loss | None:
    """Return a function from outputs and labels to one number."""
    if not (components := schedule.components("loss")):
        return None
    (component,) = components
    function = _function_of(component, {})

    def loss(outputs: Tensor, labels: Tensor) -> Tensor:
        classes = labels.ndim == 1
        task = f"logits and the numbers of {outputs.shape[1]} classes" if classes else "targets"
        with _blaming(component, f"It is given {task}. "):
            # Either would broadcast, or take the targets for probabilities, without a word.
            if isinstance(function, nn.MSELoss | nn.L1Loss | nn.HuberLoss | nn.SmoothL1Loss):
                if classes:
                    raise ValueError("it is for targets")
            elif not classes and _is_for_classes(component, function):
                raise ValueError("it is for classes")
            return _on(outputs.device, function)(outputs, labels).mean()

    return loss


def augmentation_of(schedule: Schedule, seed: int) -> Callable[[Tensor], Tensor]:
    """Return all the augmentations in turn. One that takes a `random_state` is given the seed."""
    components = schedule.components("augmentation")
    functions = [_function_of(component, {"random_state": seed}) for component in components]

    def augmented(windows: Tensor) -> Tensor:
        shape = windows.shape
        for component, function in zip(components, functions, strict=True):
            with _blaming(component):
                windows = _on(windows.device, function)(windows)
                if getattr(windows, "shape", None) != shape:
                    raise ValueError(f"it must return a tensor of the shape {tuple(shape)}")
        return windows

    return augmented


def callbacks_of(schedule: Schedule) -> list[Callback]:
    callbacks = []
    for component in schedule.components("callbacks"):
        with _blaming(component):
            if issubclass(kind := _class_of(component, Callback), Checkpoint):
                raise InputError(
                    f"trainer.callbacks cannot hold {kind.__name__}, since every fit already keeps "
                    "its checkpoints in the run's folder. Leave it out."
                )
            callbacks.append(kind(**_options(component)))
    return callbacks


def _is_for_classes(component: Component, function: object) -> bool:
    return component.target.endswith(".focal") or isinstance(function, nn.CrossEntropyLoss)


def _on(device: torch.device, function: Any) -> Any:
    return function.to(device) if isinstance(function, nn.Module) else function


def _class_of(component: Component, base: type) -> Any:
    kind = resolve_name(component.target)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise TypeError(f"it is not a subclass of {base.__module__}.{base.__name__}")
    return kind


def _function_of(component: Component, known: dict[str, Any]) -> Any:
    """Call a class with the options, or bind them to a function."""
    with _blaming(component):
        found = resolve_name(component.target)
        options = _accepted(found, known) | _options(component)
        return found(**options) if isinstance(found, type) else partial(found, **options)


def _accepted(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    names = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in names}


def _options(component: Component) -> dict[str, Any]:
    """As in Hydra, an option that has a `_target_` is built first."""

    def built(value: Any, name: str = "") -> Any:
        if isinstance(value, list):
            items = [built(item) for item in value]
            return torch.tensor(items, dtype=torch.float32) if name in _TENSOR_OPTIONS else items
        if not isinstance(value, dict):
            return value
        options = {key: built(item, key) for key, item in value.items()}
        if "_target_" not in options:
            return options
        found = resolve_name(options.pop("_target_"))
        return partial(found, **options) if options.pop("_partial_", False) else found(**options)

    options = {name: built(value, name) for name, value in component.options.items()}
    options.pop("_partial_", None)  # Hydra's configs of optimisers have it, and it is implied here.
    return options


@contextmanager
def _blaming(component: Component, hint: str = "") -> Iterator[None]:
    """A wrong name or option fails in whatever way its library likes."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        raise InputError(
            f"{component.key}: {component.target} cannot be used ({first_line(error)}). {hint}"
            "Correct its name or its options."
        ) from error
