"""A clone is the same on every system."""

import filecmp


def test_a_clone_with_windows_line_ends_turned_on_has_the_same_bytes(
    run, commit_all, copy_project, tmp_path
):
    project, clone = copy_project(), tmp_path / "clone"
    names = [path.relative_to(project) for path in project.rglob("*") if path.is_file()]
    commit_all(project)
    run("git", "clone", "-q", "--config", "core.autocrlf=true", project, clone)
    assert filecmp.cmpfiles(project, clone, names, shallow=False) == (names, [], [])
    run("sh", "-n", clone / "deploy" / "tour.sh")
