"""The types of the verbs' keys."""

import pytest
from omegaconf import DictConfig

from o3dsp_torch.cli import schema
from o3dsp_torch.cli.config import compose
from o3dsp_torch.cli.main import VERBS, main


def typed_keys(kind, prefix=""):
    for name, hint in schema.keys_of(kind).items():
        if isinstance(hint, type) and hint is not DictConfig and issubclass(hint, DictConfig):
            yield from typed_keys(hint, f"{prefix}{name}.")
        else:
            yield prefix + name, hint


def keys_in(config, prefix=""):
    for name, value in config.items_ex(resolve=False):
        if isinstance(value, DictConfig) and name not in ("data", "model", "trainer"):
            yield from keys_in(value, f"{prefix}{name}.")
        else:
            yield prefix + name


@pytest.mark.parametrize("verb", VERBS)
def test_every_key_has_a_type_that_its_default_fits(verb):
    config, kind = compose(verb), schema.VERBS[verb]
    assert set(keys_in(config)) == set(dict(typed_keys(kind)))
    schema.validate(config, kind)


@pytest.mark.parametrize("verb", VERBS)
def test_a_word_is_refused_by_name_wherever_a_number_or_a_switch_belongs(verb):
    config, kind = compose(verb), schema.VERBS[verb]
    checked = [key for key, hint in typed_keys(kind) if hint not in (str, str | None, DictConfig)]
    for key in checked:
        wrong = config.copy()
        wrong.merge_with_dotlist([f"{key}=word"])
        with pytest.raises(ValueError, match=f"{key} must be"):
            schema.validate(wrong, kind)
    assert "seed" in checked


def test_a_mistake_is_found_before_the_file_is_read_or_anything_is_written(tmp_path, capsys):
    assert main(["run", "data=recording", "data.path=missing.npy", "maps=0", f"out={tmp_path / 'out'}"]) == 2
    assert "maps must be a whole number" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_sensor_group_of_ones_own_may_leave_out_what_can_be_null(tmp_path):
    (tmp_path / "sensor").mkdir()
    (tmp_path / "sensor" / "mine.yaml").write_text(
        "pulse_bin_width: 1\ntime_offset: 0\nrefractive_index: 1.33\n"
    )
    schema.validate(config := compose("run", ["sensor=mine"], str(tmp_path)), schema.Run)
    assert config.sensor.usual_return is None and config.sensor.refractive_index == 1.33


@pytest.mark.parametrize("mistake", ["data.odds=veil:1", "model.config=second:3"])
def test_braces_that_a_shell_has_split_get_the_remedy(tmp_path, capsys, mistake):
    assert main(["train", "model=pyramid", "data=varied", mistake, f"out={tmp_path}"]) == 2
    assert "quotes" in capsys.readouterr().err
