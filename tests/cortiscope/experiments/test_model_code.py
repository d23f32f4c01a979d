import sys

from cortiscope.experiments import model_code
from cortiscope.training.config import TrainConfig


def test_the_code_of_a_step_within_a_built_in_chain_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    (tmp_path / "lab_steps.py").write_text("import lab_filters\n")
    (tmp_path / "lab_filters.py").write_text("")
    chain = {"_target_": "decoders.Chain", "extractors": [{"_target_": "lab_steps.Hjorth"}]}
    model = {"_target_": "decoders.Ensemble", "members": [chain]}

    files = model_code.source_files(
        TrainConfig({"_target_": "cortiscope.studies.SimulatedData"}, model=model)
    )

    del sys.modules["lab_steps"], sys.modules["lab_filters"]
    assert list(files) == ["model_code/lab_filters.py", "model_code/lab_steps.py"]
