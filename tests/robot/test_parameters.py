"""A parameter file may be shared with other nodes."""

from types import SimpleNamespace

from o3dsp_torch.cli.ros.parameters import with_parameters


def settings(parameters, *typed):
    node = SimpleNamespace(
        get_parameters_by_prefix=lambda _: {name: SimpleNamespace(value=x) for name, x in parameters.items()},
        undeclare_parameter=parameters.pop,
    )
    return with_parameters(node, list(typed))


def test_those_of_other_nodes_are_ignored_in_silence(capsys):
    names = (
        "robot_radius base_frame frame_id update_rate timeout camera.fps max_range range port use_sim_time"
    )
    parameters = dict.fromkeys(names.split(), 1) | {
        "rate": 15.0,
        "model": "o3dsp",
        "model.newcomer_prob": 0.1,
    }
    assert settings(parameters, "rate=5", "seed=1") == [
        "seed=1",
        "model=o3dsp",
        "rate=15.0",
        "model.newcomer_prob=0.1",
    ]
    assert capsys.readouterr().err == "" and "robot_radius" not in parameters


def test_a_near_miss_gets_a_warning_that_names_the_key(capsys):
    meant = {
        "peroid": "period",
        "pulse_std": "sensor.pulse_std",
        "input.scan_heights": "outputs.scan_heights",
        "output.unknown_range": "outputs.unknown_range",
        "data.path": "data=recording",
        "sensor.xyzzy_quux": "--help",
    }
    assert settings(dict.fromkeys(meant, 1)) == []
    for line, (name, remedy) in zip(capsys.readouterr().err.splitlines(), sorted(meant.items()), strict=True):
        assert line.startswith(f"warning: the parameter {name} ") and remedy in line.partition(";")[2]
