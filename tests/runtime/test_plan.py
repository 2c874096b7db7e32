import pytest

import vpt_hpc as vpt
from vpt_hpc.linalg import engine
from vpt_hpc.machine import node_memory, parse_size
from vpt_hpc.problems.steady.task import prepare
from vpt_hpc.runtime.options import make_options
from vpt_hpc.runtime.plan import Resources

POINT = {"Jx": 0.9, "Jy": 1.1, "Jz": 1, "gamma": 1}
GIB = 1 << 30


def plan(shape, ranks, gib_a_rank, grid=POINT, **options):
    resources = Resources(ranks, min(ranks, 64), min(ranks, 64) * gib_a_rank * GIB)
    return prepare(vpt.models.xyz(shape), grid, None, make_options(options), resources).plan


def test_lu_then_ilu_then_blocks_as_the_lattice_grows_or_the_damping_falls():
    found = [plan(shape, 1, 8).linear for shape in [(2, 3), (3, 3), (3, 4)]]
    assert found == ["lu", "ilu", "no_jump"]
    assert plan((2, 5), 1, 8, POINT | {"gamma": 0.01}).linear == "no_jump"


@pytest.mark.parametrize(("linear", "gain"), [("ilu", 4), ("no_jump", 3)])
def test_memory_a_rank_falls_as_ranks_are_added(linear, gain):
    one, two, eight = (plan((4, 4), ranks, 64, linear=linear).memory for ranks in (1, 2, 8))
    assert one > 1.5 * two and one > gain * eight


def test_groups_grow_until_the_matrix_fits():
    tight, ample = {"linear": "ilu"}, {"linear": "ilu", "ranks_per_group": 2}
    assert plan((4, 4), 64, 1, **tight).groups < plan((4, 4), 64, 64, **ample).groups
    with pytest.raises(vpt.InputError, match='Use linear = "auto"'):
        plan((4, 4), 2, 64, linear="lu")


def test_eighteen_spins_are_sized_for_a_cluster():
    found = plan((3, 6), 256, 8)
    assert found.linear == "no_jump" and found.groups == 1
    assert 8 * 4**18 / 144 * 30 / 256 < found.memory < 8 * GIB
    with pytest.raises(vpt.InputError, match="more nodes"):
        plan((3, 6), 2, 8)


def test_index_overflow_is_refused_with_the_remedy():
    if engine().largest_index > 1 << 32:
        assert plan((4, 5), 4096, 64, linear="ilu").groups >= 1
    else:
        with pytest.raises(vpt.InputError, match="--with-64-bit-indices"):
            plan((4, 5), 4096, 64, linear="ilu")


@pytest.mark.parametrize(
    ("line", "limited"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_cgroup_limit_on_an_ancestor_is_honoured(tmp_path, line, limited):
    for name, text in [("proc/self/cgroup", line), (f"sys/fs/cgroup/{limited}", "123456789\n")]:
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert node_memory(root=tmp_path) == 123456789


def test_sizes():
    assert [parse_size(text) for text in ("2 GiB", "2g", "1.5GB")] == [2 * GIB, 2 * GIB, 1.5e9]


def test_the_density_matrix_for_entropy_is_counted_once_a_group():
    def extra(ranks):
        asked = (
            make_options({"ranks_per_group": ranks, "linear": "ilu"}),
            Resources(ranks, ranks, 64 * GIB),
        )
        with_it, without = (
            prepare(vpt.models.xyz((3, 4)), POINT, [name], *asked).plan.memory
            for name in ("entropy", "purity")
        )
        return ranks * (with_it - without)

    assert extra(1) == pytest.approx(extra(4))
    assert extra(1) > 1.5 * GIB
