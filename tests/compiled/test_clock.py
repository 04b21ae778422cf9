import pytest

from bpm_cli.compiled.clock import FineClock


def test_a_ticking_clock_times_short_work_and_leaves_out_sleep():
    tick, now = 1 / 64, {"cpu": 0.0, "wall": 0.0}
    clock = FineClock(lambda: now["cpu"] // tick * tick, lambda: now["wall"], tick)

    def timed(cpu, wall):
        began = clock()
        now.update(cpu=now["cpu"] + cpu, wall=now["wall"] + wall)
        return clock() - began

    assert [timed(0.003, 0.003) for _ in range(20)] == pytest.approx([0.003] * 20)
    assert timed(1.0, 5.0) == pytest.approx(1.0, abs=tick)
    assert timed(0.001, 0.001) == pytest.approx(0.001)
