"""The driver on an autoregression, whose mean, variance and effective sample size are known."""

import errno
import os
import re
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal as signal_tools

from jtomo import InputError, Sampling
from jtomo.base.clock import Clock
from jtomo.chains import Plan, Sampler, checkpoint, diagnostics, driver, memory
from jtomo.chains.diagnostics import rank_rhat
from jtomo.chains.driver import run_chains
from jtomo.chains.ensemble import Ensemble
from jtomo.chains.kept_draws import diagnose_draws
from jtomo.chains.keys import as_key
from jtomo.chains.settings import superchain_of


class Autoregression(Sampler):
    memory: np.ndarray

    def step(self, keys, state):
        noise = jax.vmap(lambda key: jax.random.normal(key, state.shape[1:], state.dtype))(keys)
        return self.memory * state + jnp.sqrt(1 - self.memory**2) * noise, None

    def monitor(self, state):
        return state

    def draw(self, keys, state):
        return {"value": state}

    def adapt(self, state, pilot):
        # Depends on the pilot, so that a resumed run must have kept it.
        return Autoregression(
            np.where(self.memory < 1, self.memory * (1 - 1e-4 * pilot.variance), 1).astype(np.float32)
        ), state


def run(memories=(0.5, 0.9), seed=0, apart=1.0, inputs="a", **settings):
    def start(chains):
        return np.repeat(apart * superchain_of(chains)[:, None], len(memories), 1).astype(np.float32)

    plan = Plan(chains=64, warmup=(30, 60), inputs=inputs)
    return run_chains(
        as_key(seed), Autoregression(np.array(memories, np.float32)), start, plan, Sampling(**settings), Clock()
    )


@pytest.mark.long
@pytest.mark.parametrize("chains", [1, 4, 64])
def test_it_stops_once_converged_with_the_right_moments_and_ess(chains):
    found = run((0.9,) * 50, chains=chains)
    true_ess = chains * found.details["draws"] * found.details["thin"] * 0.1 / 1.9
    assert found.converged
    assert found.details["max_rhat"] < 1.01
    assert np.abs(found.mean).max() < 4.5 / np.sqrt(true_ess)
    assert np.abs(found.variance - 1).max() < 4.5 / np.sqrt(true_ess)
    assert np.median(found.diagnostics.ess) < 1.2 * true_ess


def test_ess_is_unbiased_with_many_chains_and_never_exceeds_the_kept_draws():
    assert np.mean(1 / run((0.9,) * 50, draws=512).diagnostics.ess) * 64 * 512 * 0.1 / 1.9 == pytest.approx(1, abs=0.15)
    assert run(draws=2, thin=500).details["min_ess"] == 128


def test_one_batch_of_one_chain_is_never_convergence():
    ramp = np.arange(500.0)
    assert not diagnostics.diagnose(
        diagnostics.Cells.of_chains(500, np.array([[ramp.mean()]]), np.array([[500 * ramp.var()]]))
    ).passed


def test_memory_stays_bounded_while_a_slow_run_goes_on():
    found = run((0.5, 0.99))
    assert found.converged
    assert found.details["thin"] > 1
    assert found.draws["value"].shape[1] <= memory.capacity(8, 64)


@pytest.mark.parametrize(("apart", "words"), [(1.0, "quantity 1 \\(R-hat inf"), (0.0, "never moved.*quantity 1")])
def test_a_stuck_quantity_is_named(apart, words):
    found = run((0.5, 1.0), apart=apart, draws=64)
    assert not found.converged
    assert re.search(words, " ".join(found.warnings))


def test_rank_rhat_agrees_with_arviz():
    import arviz

    draws = np.random.default_rng(0).standard_t(2, (4, 300, 1)) * np.array([1, 1, 1, 3])[:, None, None]
    assert rank_rhat(draws)[0] == pytest.approx(arviz.rhat(draws[..., 0]), abs=1e-3)
    assert rank_rhat(draws)[0] > 1.05


def test_draws_depend_on_the_seed_and_the_chain_alone():
    first, again, fewer, other = (
        run((0.0, 0.0), **given, draws=9).draws["value"] for given in ({}, {}, {"chains": 4}, {"seed": 1})
    )
    assert np.array_equal(first, again)
    assert np.array_equal(first[:4], fewer)
    assert not np.isin(first, other).any()


def interrupt_at(patch, step):
    advance = Ensemble.advance

    def interrupting(self, until, sampling_from):
        before = self.progress.step
        advance(self, min(until, step) if before < step else until, sampling_from)
        if before < step == self.progress.step:
            signal.raise_signal(signal.SIGINT)

    patch.setattr(Ensemble, "advance", interrupting)


@pytest.mark.parametrize("step", [7, 30, 90, 91, 333, 602, 700])
def test_a_run_resumed_after_ctrl_c_gives_the_draws_of_an_unbroken_one(tmp_path, monkeypatch, step):
    settings = {"memories": (0.5, 0.99), "checkpoint": tmp_path / "checkpoint.npz", "resume": True}
    unbroken = run(**settings)
    with monkeypatch.context() as patch:
        interrupt_at(patch, step)
        stopped = run(**settings)
    assert not stopped.converged
    assert "interrupted" in stopped.warnings[0]
    assert stopped.draws["value"].shape[1] >= 1
    for changed in ({"inputs": "b"}, {"seed": 1}, {"chains": 8}):
        with pytest.raises(InputError, match="have changed"):
            run(**settings, **changed)
    resumed = run(**settings)
    assert np.array_equal(resumed.draws["value"], unbroken.draws["value"])
    assert resumed.details == unbroken.details
    assert not list(tmp_path.iterdir())


def test_time_running_out_is_not_convergence():
    found = run(max_seconds=1e-9)
    assert not found.converged
    assert "ran out of time during warm-up" in found.warnings[0]


def test_a_run_that_cannot_fit_is_refused_with_what_would(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**6)
    with pytest.raises(InputError, match="At most `chains=31` or `draws=482` would fit"):
        run(draws=1000)


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path = tmp_path / "checkpoint.npz"
    run(checkpoint=path, max_seconds=1e-9)
    before = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(driver, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    with pytest.raises(InputError, match="No space left"):
        run(checkpoint=path, resume=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_damaged_and_newer_checkpoints_are_refused(tmp_path):
    path = tmp_path / "checkpoint.npz"
    np.savez(path, format=checkpoint.FORMAT + 1)
    with pytest.raises(InputError, match="newer jtomo"):
        run(checkpoint=path, resume=True)
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(InputError, match="not a whole checkpoint"):
        run(checkpoint=path, resume=True)


def test_diagnostics_are_the_same_in_pieces(monkeypatch):
    whole = run(draws=64).diagnostics
    monkeypatch.setattr(diagnostics, "_QUANTITIES_AT_ONCE", 1)
    assert np.allclose(run(draws=64).diagnostics, whole)


class HalfFrozen(Sampler):
    """Every chain begins at the target, so the pooled moments are right. Those that are marked never move the last value."""

    def step(self, keys, state):
        fresh = jax.vmap(lambda key: jax.random.normal(key, (2,), state.dtype))(keys)
        return state.at[:, 1].set(fresh[:, 0]).at[:, 2].set(jnp.where(state[:, 0] > 0, state[:, 2], fresh[:, 1])), None

    def monitor(self, state):
        return state[:, 1:]

    def draw(self, keys, state):
        return {"value": state[:, 1:]}


@pytest.mark.parametrize(("frozen", "spread"), [(0.0, 1), (0.5, 1), (0.5, 0), (0.02, 1)])
def test_frozen_chains_are_not_hidden_among_many(frozen, spread):
    def start(chains):
        generator = np.random.default_rng(0)
        return np.c_[generator.random(chains) < frozen, spread * generator.normal(size=(chains, 2))].astype(np.float32)

    found = run_chains(as_key(0), HalfFrozen(), start, Plan(chains=1024, warmup=[5]), Sampling(draws=16), Clock())
    assert found.converged == (frozen == 0)
    assert ("frozen while the others moved: value[1]" in " ".join(found.warnings)) == (frozen > 0)


def test_a_value_that_is_merely_rare_is_not_frozen_and_the_ess_of_kept_draws_is_right():
    generator = np.random.default_rng(0)
    assert diagnose_draws(generator.random((256, 16, 2000)) < np.geomspace(1e-4, 0.5, 2000)).passed
    series = signal_tools.lfilter([1], [1, -0.6], generator.normal(size=(16, 600, 200)), axis=1)[:, 100:]
    assert np.median(diagnose_draws(series).ess) == pytest.approx(16 * 500 * 0.4 / 1.6, rel=0.05)


def test_a_slow_sum_of_quick_quantities_is_not_convergence():
    def reported(draws):
        return {"slow": draws["value"][..., 1]}

    class Unwatched(Autoregression):
        def monitor(self, state):
            return state[:, :1]

    def start(chains):
        return np.random.default_rng(0).normal(size=(chains, 2)).astype(np.float32)

    plan = Plan(chains=64, warmup=[10], reported=reported)
    found = run_chains(as_key(0), Unwatched(np.float32([0, 0.995])), start, plan, Sampling(draws=64), Clock())
    assert found.diagnostics.passed and not found.converged and found.details["worst"][0]["quantity"] == "slow"


def test_nested_rhat_sees_superchains_that_differ_though_the_ess_passes():
    draws = np.random.default_rng(0).normal(size=(256, 200, 1)) + 0.15 * (-1) ** superchain_of(256)[:, None, None]
    halves = [
        diagnostics.Cells.of_chains(100, half.mean(axis=1), 100 * half.var(axis=1)) for half in np.split(draws, 2, 1)
    ]
    found = diagnostics.diagnose(halves[0].then(halves[1]))
    cells = draws.reshape(32, 8, 2, 100).transpose(1, 2, 0, 3).reshape(16, -1)
    expected = np.sqrt(1 - 1 / 3200 + cells.mean(axis=1).var(ddof=1) / cells.var(axis=1, ddof=1).mean())
    assert found.rhat[0] == pytest.approx(expected, rel=1e-9) and found.min_ess > 400 and not found.passed
