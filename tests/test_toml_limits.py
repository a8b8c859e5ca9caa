import pytest

from lyapdist import LyapdistError
from lyapdist.toml_input import from_mapping, read_toml


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ y = 1, {} = 2 }}"])
@pytest.mark.parametrize("part", ["a.", '"a,\\"" . ', "'='."])
def test_a_long_dotted_key_is_refused_before_it_is_parsed(line, part, tmp_path):
    (path := tmp_path / "a.toml").write_text("\n" + line.format(part * 100 + "z"))
    with pytest.raises(LyapdistError, match="line 2: a key has over 16 parts"):
        read_toml(path)
    path.write_text(line.format(part * 3 + "z") + "\nnumbers = [" + "0.5, " * 100 + "]")
    assert read_toml(path).values


def test_deeply_nested_values_are_refused():
    nested = 4
    for _ in range(5000):
        nested = [nested]
    with pytest.raises(LyapdistError, match=r"grid\.n_modes is nested"):
        from_mapping({"grid": {"n_modes": nested}}, "the spec")
