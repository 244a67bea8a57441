import pytest

from tests.compiled.toy import Project


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    project.skip_self_check()
    return project
