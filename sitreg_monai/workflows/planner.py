"""The settings that ``train.json`` leaves to the data."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from pathlib import Path
from statistics import median
from typing import Any

import torch

from ..errors import check_choice, check_count, check_positive
from ..io.checkpoint_file import read_checkpoint
from ..io.files import PathLike
from ..io.models import AnyNetwork, Model, Preprocessing
from ..ops.devices import usable_device
from ..registration.pair.resolutions import NETWORK_VOXELS
from ..registration.stages.network import general_spacing
from ..runs.memory import Limit
from ..runs.ranks import on_main_rank
from ..training.objective import Objective
from ..training.planning import machine, rules
from ..training.planning.facts import Facts
from ..training.planning.known import PHANTOM_MOTION, phantom_facts
from ..training.planning.probe import Misalignment, probe
from ..training.planning.unplanned import UNPLANNED
from ..training.pretrained import load_pretrained
from .announcement import announce_plan
from .config import RunningConfig
from .ids import used_ids

_UNTIMED_EPOCHS = 8
_MINUTES = 22
_MOST_STEPS = 10_000
_BYTES_PER_SCAN_VOXEL = 1000  # in validation, with room to spare


def _decision(rule: Callable[["Planner"], Any]) -> property:
    """A setting that is planned once, and then stored with the run."""

    @wraps(rule)
    def decided(planner: "Planner") -> Any:
        name = rule.__name__
        if not planner.is_on:
            return UNPLANNED[name]
        if name not in planner.decisions:
            planner.decisions[name] = rule(planner)
        return planner.decisions[name]

    return property(decided)


def _unless_pretrained(rule: Callable[["Planner"], Any]) -> Callable[["Planner"], Any]:
    """A part of the architecture, which a pretrained model brings itself."""

    @wraps(rule)
    def decided(planner: "Planner") -> Any:
        return UNPLANNED[rule.__name__] if planner.pretrained else rule(planner)

    return decided


class Planner:
    """Chooses the settings of a run from its scans, as nnU-Net does (Isensee et al., Nature Methods 2021).

    The config asks for each setting by name, as in ``"patch_size": "$@planner.patch_size"``. So a value that is given
    in its place wins, and the other settings are planned around it. A run that is resumed keeps its plan.

    Args:
        config: the running config, from which the survey and all given settings are read.
        planning: without it, each setting has a fixed value.
        pretrained: the model that the run starts from.
        output_dir: the run's folder.
        overwrite: the run starts again there.
    """

    def __init__(
        self,
        config: RunningConfig,
        planning: bool = True,
        pretrained: PathLike | None = None,
        output_dir: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        check_choice("planning", planning, (False, True))
        self._config = config
        self._value = config.value
        self._began = time.perf_counter()
        self._pretrained = pretrained
        self._stored = {} if overwrite else _plan_in(output_dir)
        # The sites of a federation must all train the same network, whatever their scans.
        self.is_on = planning and self._stored.get("planning", True) and not config.is_federated

    @cached_property
    def decisions(self) -> dict[str, Any]:
        """What has been planned so far, which a checkpoint stores. A stored plan counts only for its own scans."""
        if not self.is_on:
            return {"planning": False}
        scans = self._value("survey").digest() if self.has_data else "phantoms"
        return dict(self._stored) if self._stored.get("scans") == scans else {"scans": scans}

    @cached_property
    def pretrained(self) -> Model | None:
        """The model that the run starts from."""
        return None if self._pretrained is None else load_pretrained(self._pretrained)

    @cached_property
    def has_data(self) -> bool:
        """Otherwise the run is on phantoms."""
        rows = self._config.parser.get("train#dataset#data")
        is_listed = isinstance(rows, dict) and str(rows.get("_target_")).endswith(".training_items")
        return not is_listed or any(self._value(f"train#dataset#data#{id_}") for id_ in ("dataset_dir", "datalist"))

    # What must be known before any scan is read

    @cached_property
    def _settled_network(self) -> AnyNetwork | None:
        """One that the scans have no say in. A federation's client evaluates that of a model file."""
        if self.pretrained:
            return self.pretrained.network
        if str(self._config.parser.get("network_def#_target_")).endswith(".load_network"):
            return self._value("network_def")
        return None

    @property
    def phantom_dims(self) -> int:
        """Those that phantoms would have."""
        if self._settled_network:
            return self._settled_network.spatial_dims
        return self._given("spatial_dims") or self._given("network_def#spatial_dims") or 3

    @property
    def given_channels(self) -> int | None:
        """Those of one scan, if the network says."""
        if self._settled_network:
            return self._settled_network.in_channels
        if str(self._config.parser.get("network_def#_target_")).startswith("sitreg_monai."):
            return self._given("network_def#in_channels")
        both = self._given("network_def#backbone#in_channels") or self._given("network_def#in_channels")
        return both and max(both // 2, 1)

    def may_use(self, id_: str) -> bool:
        """Whether the amount under ``id_`` is above 0, or may be planned so."""
        amount = self._given(id_)
        return self.is_on if amount is None else bool(amount)

    # The scans

    @_decision
    def spatial_dims(self) -> int:
        """2 or 3."""
        return self._facts.ndim

    @_decision
    def prealign(self) -> str:
        """The linear alignment before the network."""
        if self.pretrained and not self.pretrained.is_general:
            return UNPLANNED["prealign"]
        kind = rules.prealign(self._facts, self._motion)
        if self.pretrained and kind == "centre":  # with which a general model never starts
            return rules.fitted_prealign(self._facts, self._motion)
        return kind

    @_decision
    def spacing(self) -> float | None:
        """Millimetres per voxel of the working grid."""
        facts = self._facts
        if self.pretrained:
            if not self.pretrained.is_general:
                return None
            return self.pretrained.preprocessing.spacing or general_spacing(facts.extent, facts.voxel)
        most_voxels = min(NETWORK_VOXELS[1], self._memory.size / _BYTES_PER_SCAN_VOXEL)
        return rules.spacing(facts, self._large_motion, self._patch_side, max(most_voxels, 1))

    @_decision
    def stays_general(self) -> bool:
        """Whether the model will go on choosing each pair's start, as the general one that it comes from does."""
        return bool(self.pretrained and self.pretrained.is_general) and self._given("preprocessing#prealign") is None

    def stored_preprocessing(self, used: Preprocessing) -> Preprocessing:
        """What the model file gets, given what was ``used``. A general model goes on choosing each pair's grid."""
        if self.pretrained and self.stays_general and self._given("preprocessing#spacing") is None:
            return replace(used, spacing=self.pretrained.preprocessing.spacing)
        return used

    # The network

    @_decision
    @_unless_pretrained
    def in_channels(self) -> int:
        """Those of one scan."""
        return self._facts.channels

    @_decision
    @_unless_pretrained
    def channels(self) -> list[int] | None:
        """The encoder's width at each level."""
        return None if self._has_encoder else rules.channels(self._levels, self._side)

    @_decision
    @_unless_pretrained
    def head_channels(self) -> list[int] | None:
        """Each head's width."""
        return None if self._has_encoder else rules.head_channels(self._levels, self._side)

    @_decision
    @_unless_pretrained
    def guided(self) -> bool:
        """Guided heads learn in far fewer steps."""
        return True

    @_decision
    @_unless_pretrained
    def norm_groups(self) -> int:
        """None, since the statistics of a patch are not those of a scan."""
        return 0

    @_decision
    @_unless_pretrained
    def segmented_labels(self) -> list[int]:
        """The labels that a decoder learns to find."""
        if not self._value("loss#dice_weight") or self._given("network_def#search_radii"):
            return []
        return rules.segmented_labels(self._facts)

    # Each step

    @_decision
    def patch_size(self) -> int | None:
        """Only a network without normalisation and without an affine stage takes a scan as it takes a patch."""
        architecture = self._value("network").architecture
        if architecture.get("norm_groups") != 0 or architecture.get("affine_channels"):
            return None
        return rules.patch_size(self._footprint.shape, self._patch_side, self._footprint.voxels_within(self._memory))

    @_decision
    def patches_on_labels(self) -> float:
        """The share of the patches that are centred on a label."""
        return 0.5 if self._learns_labels_in_patches else 0.0

    @_decision
    def augmentation_strength(self) -> float:
        """After a fitted alignment, scans differ little in pose, so the network need not learn that."""
        return 0.3 if self._value("cohort").preprocessing.prealign in ("rigid", "affine") else 1.0

    @_decision
    def learning_rate(self) -> float:
        """Lower for fine-tuning."""
        return 0.001 if self.pretrained else 0.003

    # The loss

    @_decision
    def scales(self) -> list[int]:
        """The cells in which the images are compared."""
        side = min(self._side, self._value("patch_size") or math.inf)
        return rules.scales(rules.levels(self._large_motion / self._spacing, side), side)

    @_decision
    def dice_weight(self) -> float:
        """Labels that are given are learnt from."""
        return rules.dice_weight(self._facts)

    @_decision
    def keypoint_weight(self) -> float:
        """So are landmarks."""
        return 0.2 if self._facts.has_landmarks else 0.0

    @_decision
    def smoothness(self) -> float:
        """The weight of the gradient penalty."""
        return 1.0

    @_decision
    def bending_weight(self) -> float:
        """Without it, a network gains Dice from fields so rough that their samples fold."""
        return 3.0 * max(self._value("dice_weight"), 1)

    @_decision
    def label_volumes(self) -> dict[int, float] | None:
        """What the Dice loss needs on patches."""
        return self._value("train#dataset").label_volumes() if self._learns_labels_in_patches else None

    # The length

    def epochs(self, minutes: float | None) -> int:
        """As many as make the whole run take ``minutes``. By default that is 22, unless 10,000 steps take less."""
        check_positive("minutes", minutes)
        if minutes is None and not (self.is_on and self.has_data):
            return _UNTIMED_EPOCHS
        steps_per_epoch = self._value("steps_per_epoch")
        check_count("steps_per_epoch", steps_per_epoch)
        saved = self._value("run_folder").saved or {}
        timing = saved.get("plan", {}).get("timing") or self._timing()
        self.decisions["timing"] = timing
        seconds = 60 * (minutes or _MINUTES)
        steps = max(seconds - timing["overhead"], seconds / 2) / timing["step"]
        if minutes is None:
            steps = min(steps, _MOST_STEPS)
        epochs = max(round(steps / steps_per_epoch), 1)
        validations = epochs / rules.val_interval(epochs, self._epochs_per_validation)
        return max(round(epochs - validations * self._epochs_per_validation), 1)

    def val_interval(self, epochs: int) -> int:
        """The epochs from one validation to the next, in a run of so many ``epochs``."""
        check_count("epochs", epochs)
        if not self.is_on:
            return 1
        return rules.val_interval(epochs, self._epochs_per_validation if "timing" in self.decisions else 0.0)

    def announce(self) -> dict[str, Any]:
        """Refuse a run that cannot fit the memory. Otherwise log the settings that hold, and return them by id."""
        used = used_ids(self._config)
        if "evaluating" in used:  # a federated client is only scoring
            return {}
        if "cohort" in used:
            self._check_memory()
        return announce_plan(self._config)

    def _given(self, id_: str) -> Any:
        """``None`` if the id is left to the plan."""
        written = self._config.parser.get(id_)
        if isinstance(written, str) and written.startswith("@"):
            return self._given(written[1:])
        return None if "@planner" in str(written) else self._value(id_)

    @cached_property
    def _facts(self) -> Facts:
        return Facts.of(self._value("survey")) if self.has_data else phantom_facts(self.phantom_dims)

    @cached_property
    def _motion(self) -> Misalignment:
        if not self.has_data:
            return PHANTOM_MOTION
        survey = self._value("survey")
        facts = self._facts
        with torch.random.fork_rng(devices=[]):
            return on_main_rank(lambda: probe(survey, facts))

    @property
    def _large_motion(self) -> float:
        return self._motion.large[self._preprocessing("prealign")]

    @property
    def _spacing(self) -> float:
        return self._preprocessing("spacing") or median(self._facts.voxel)

    def _preprocessing(self, name: str) -> Any:
        if self.pretrained:  # which decides some of it
            return getattr(self._value("cohort").preprocessing, name)
        value = self._value(f"preprocessing#{name}")
        return getattr(Preprocessing(**{name: value} if value is not None else {}), name)

    @property
    def _side(self) -> float:
        """Voxels along a typical side of the working grid."""
        return self._facts.side / self._spacing

    @property
    def _levels(self) -> int:
        if widths := self._given("network_def#channels") or self._given("network_def#head_channels"):
            return len(widths)
        return rules.levels(self._large_motion / self._spacing, self._side)

    @property
    def _has_encoder(self) -> bool:
        return self._config.parser.get("network_def#encoder") is not None

    @property
    def _learns_labels_in_patches(self) -> bool:
        return bool(self._value("patch_size") and self._value("dice_weight"))

    @cached_property
    def _device(self) -> torch.device:
        return usable_device(self._value("device"))

    @property
    def _patch_side(self) -> int:
        return (rules.CPU_PATCH if self._device.type == "cpu" else rules.GPU_PATCH)[self._facts.ndim]

    @cached_property
    def _memory(self) -> Limit:
        device = self._device
        return on_main_rank(lambda: machine.memory_of(device))

    @cached_property
    def _footprint(self) -> machine.Footprint:
        check_count("batch_size", self._value("batch_size"))
        pairs = self._value("batch_size") * (3 if self._value("group_weight") else 1)
        return machine.Footprint.of(self._value("network"), self._value("cohort"), pairs)

    def _check_memory(self) -> None:
        dataset = self._value("train#dataset")
        self._footprint.check(
            getattr(dataset, "patch_size", None), self._value("cohort").preprocessing.spacing, self._memory
        )

    @property
    def _epochs_per_validation(self) -> float:
        """A whole pair is scored in about the time that a step on it would take."""
        if "cohort" not in used_ids(self._config):
            return 0.0
        steps = math.prod(self._footprint.shape) / self._footprint.step_voxels(self._value("patch_size"))
        return steps * len(self._value("cohort").validation) / self._value("steps_per_epoch")

    def _timing(self) -> dict[str, float]:
        """The seconds of a step, and those of all that comes before and after the training."""
        ids = ("network", "train#inferer", "loss", "group_weight")
        objective = Objective(*map(self._value, ids))
        optimizer = self._value("optimizer")
        batches = self._value("train#dataloader")
        device = self._device
        comparison = 0.0
        if self.is_on and self._value("compare"):  # two methods, which work at a finer grid than the probe did
            comparison = 4 * self._motion.seconds * len(self._value("cohort").validation)

        def measure() -> dict[str, float]:
            step = machine.seconds_per_step(objective, optimizer, batches, device)
            return {"step": step, "overhead": time.perf_counter() - self._began + comparison}

        return on_main_rank(measure)


def _plan_in(output_dir: PathLike | None) -> dict[str, Any]:
    """That of the run in a folder. One from before checkpoints had a plan was not planned."""
    if output_dir is None or not (path := Path(str(output_dir), "checkpoint.pt")).exists():
        return {}
    return read_checkpoint(path).get("plan", {"planning": False})
