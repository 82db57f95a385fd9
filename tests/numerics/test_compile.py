"""The cache is tried in fresh processes, since one process never compiles a program twice."""

import os
import shutil
import stat
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.families import family_named
from simstudy.numerics import special, threefry
from simstudy.numerics.bulk_random import Places, as_keys, normal64, uniform64
from simstudy.numerics.compile import cache, identity, kernel, options, program
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import bucket, in_batches

X = np.linspace(0.5, 2, 7)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def work(monkeypatch):
    """`work(function, *arguments)` is what a new process would get, and what it had to do."""
    done = []

    def counted(name, method):
        def call(self, *args):
            done.append(name)
            return method(self, *args)

        monkeypatch.setattr(program.Program, method.__name__, call)

    counted("traced", program.Program._on_leaves)
    counted("compiled", program.Program._compile)

    def run(function, *arguments):
        kernel._program.cache_clear()
        done.clear()
        return compiled(function)(*arguments), [*done]

    return run


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_own_code_is_neither_traced_nor_compiled_again(folder, work):
    first, second = work(special.log, X), work(special.log, X)
    assert (first[1], second[1]) == (["traced", "compiled"], [])
    np.testing.assert_array_equal(first[0], second[0])
    np.testing.assert_allclose(first[0], np.log(X), atol=1e-15)
    assert work(special.log, X[:3])[1] == ["traced", "compiled"]
    assert all(stat.S_IMODE(path.stat().st_mode) & 0o077 == 0 for path in folder.rglob("*"))


def test_a_users_code_is_always_traced_so_that_no_edit_is_missed(folder, work):
    factor = [2.0]

    def scaled(x, y):
        return factor[0] * x

    work(scaled, X, -X)
    assert work(scaled, X, -X)[1] == ["traced"]
    factor[0] = 3.0
    np.testing.assert_array_equal(work(scaled, X, -X)[0], 3 * X)

    def scaled(x, y):
        return factor[0] * y

    np.testing.assert_array_equal(work(scaled, X, -X)[0], -3 * X)


@pytest.mark.parametrize(("part", "again"), [("machine", ["compiled"]), ("own_code", [])])
def test_another_machine_compiles_and_other_source_traces(folder, work, monkeypatch, part, again):
    work(special.log, X)
    monkeypatch.setattr(identity, part, lambda: "another")
    assert work(special.log, X)[1] == ["traced", *again]


PULLED = """
import sys
from pathlib import Path

import simstudy.pulled

for new in sys.argv[1:]:
    Path(simstudy.pulled.__file__).write_text(new)
from simstudy.numerics.compile.kernel import compiled

print(compiled(simstudy.pulled.scaled)(1.0))
"""


@pytest.mark.long
def test_code_edited_after_its_import_is_not_kept_under_the_new_codes_key(folder, tmp_path):
    copy = shutil.copytree(Path(simstudy.__file__).parent, tmp_path / "simstudy")
    old, new = (f"def scaled(x):\n    return {factor} * x\n" for factor in (2, 30))
    (copy / "pulled.py").write_text(old)

    def printed(*edit):
        command = [sys.executable, "-c", PULLED, *edit]
        return float(subprocess.check_output(command, cwd=tmp_path))

    assert [printed(new), printed()] == [2, 30]


@pytest.mark.parametrize("harm", ["truncated", "flipped", "swapped", "rejected"])
def test_a_bad_entry_is_quietly_replaced(folder, work, capfd, harm):
    work(special.log, X)
    paths = entries(folder)
    contents = [path.read_bytes() for path in paths]
    for path, own, other in zip(paths, contents, contents[::-1], strict=True):
        if harm == "rejected":
            cache.write(path.stem, b"whole, but not a program")
        else:
            flipped = own[:-9] + bytes([own[-9] ^ 1]) + own[-8:]
            path.write_bytes({"truncated": own[:50], "flipped": flipped, "swapped": other}[harm])
    result, done = work(special.log, X)
    np.testing.assert_allclose(result, np.log(X), atol=1e-15)
    assert (done, work(special.log, X)[1]) == (["traced", "compiled"], [])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("trouble", ["off", "a file", "open to others"])
def test_without_a_usable_folder_it_compiles(folder, work, monkeypatch, trouble):
    if trouble == "off":
        monkeypatch.setenv("SIMSTUDY_CACHE", "off")
    elif trouble == "a file":
        folder.write_text("not a folder")
    else:
        work(special.log, X)
        entries(folder)[0].parent.chmod(0o777)
    for _ in range(2):
        assert work(special.log, X)[1] == ["traced", "compiled"]


def test_the_folder_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(next(folder.rglob(key + ".*")), (age, age))
    assert cache.read("a") == bytes(1000)
    cache.write("d", bytes(1000))
    assert [path.stem for path in entries(folder)] == ["a", "c", "d"]


def test_programs_that_differ_only_in_a_closed_over_array_are_stored_apart(folder):
    def plus(table):
        return compiled(lambda x: x + table)(np.ones(1000))

    for start in 0.0, 1.0, 0.0:
        assert (plus(start + np.arange(1000)) == start + 1 + np.arange(1000)).all()
    assert len(entries(folder)) == 2


def test_a_program_that_calls_python_is_not_stored(folder, work):
    def through_python(x):
        return jax.pure_callback(np.sqrt, x, x.astype(jnp.float32))

    result, _ = work(lambda x: through_python(x.astype(jnp.float32)), X)
    np.testing.assert_allclose(result, np.sqrt(X), rtol=1e-6)
    assert not entries(folder)


def test_a_new_process_runs_a_stored_call_of_lapack_and_keeps_its_settings(folder, tmp_path):
    script = """
import jax, numpy as np
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.optimize import _eigen
before = dict(jax.config.values)
print(compiled(_eigen)(np.array([[2.0, 1.0], [1.0, 2.0]]))[0].round(9), before == jax.config.values)
"""
    # JAX's own cache is on, as a user may have it.
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    own["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for _ in range(2):
        done = subprocess.run(
            [sys.executable, "-c", script], env=os.environ | own, capture_output=True, text=True
        )
        assert (done.stdout, done.stderr) == ("[1. 3.] True\n", "")


def test_an_option_that_xla_has_lost_is_left_out_but_a_users_mistake_is_not(folder, monkeypatch):
    monkeypatch.setitem(options.STANDARD, "xla_cpu_option_that_is_gone", True)
    np.testing.assert_allclose(compiled(lambda x: jnp.sin(x))(X), np.sin(X))
    with pytest.raises(jax.errors.JaxRuntimeError, match="xla_mistyped"):
        kernel.call(lambda x: x, {}, {"x": X}, {"xla_mistyped": 1})


def test_values_are_described_by_what_they_are():
    values = [1, 1.0, True, "1", (1,), [1], np.ones(1), np.ones((1, 1)), partial(special.log, 1)]
    values += [special.log, special.log1p, family_named("poisson"), family_named("negbin")]
    assert len({identity.digest(identity.describe(value)) for value in values}) == len(values)
    with pytest.raises(identity.ForeignValue):
        identity.describe(partial(special.log, lambda: 1))


def test_the_users_generator_settings_do_not_reach_a_kernel(folder):
    def draw(seed):
        return jax.random.normal(jax.random.key(seed), (3,))

    usual = compiled(draw)(1)
    kernel._program.cache_clear()
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(compiled(draw)(1), usual)


def test_numpy_draws_the_numbers_that_jax_does():
    root = jax.random.key(7, impl="threefry2x32")
    keys = jax.vmap(partial(jax.random.fold_in, root))(np.arange(3, 7))
    words = threefry.fold_in(jax.random.key_data(root), np.arange(3, 7))
    np.testing.assert_array_equal(words, jax.random.key_data(keys))
    halves = jax.vmap(jax.random.split, out_axes=1)(keys)
    np.testing.assert_array_equal(threefry.split(words, 2), jax.random.key_data(halves))
    np.testing.assert_array_equal(threefry.uniform(words, (5, 2), 3), uniform64(keys, (5, 2), 3))
    np.testing.assert_allclose(threefry.normal(words, (5,)), normal64(keys, (5,)), atol=1e-14)
    places = Places(as_keys(words[[2, 0]]), np.array([4, 1], np.uint32))
    whole = threefry.uniform(words, (5, 2))
    np.testing.assert_array_equal(uniform64(places, (2,)), whole[[2, 0], [4, 1]])


@given(st.integers(1, 10**7))
def test_a_bucket_holds_its_size_and_wastes_little(size):
    assert size <= bucket(size) == bucket(bucket(size)) <= 1.3 * size


@given(st.integers(1, 40), st.integers(1, 12))
def test_batches_have_one_size_and_lose_nothing(count, size):
    def double(values):
        assert len(values) == size
        return {"twice": 2 * values}

    assert in_batches(double, size, np.arange(count))["twice"].tolist() == [*range(0, 2 * count, 2)]
