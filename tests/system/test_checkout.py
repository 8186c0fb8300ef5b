"""A clone is the same on every system."""

import filecmp


def test_a_clone_with_windows_line_ends_turned_on_has_the_same_bytes(
    need, run, copy_project, tmp_path
):
    project, clone = copy_project(), tmp_path / "clone"
    names = [path.relative_to(project) for path in project.rglob("*") if path.is_file()]
    git = (need("git"), "-C", project, "-c", "user.name=test", "-c", "user.email=test@localhost")
    run(*git, "init", "-q")
    run(*git, "add", ".")
    run(*git, "commit", "-qm", "Snapshot", "--no-verify", "--no-gpg-sign")
    run(*git, "clone", "-q", "--config", "core.autocrlf=true", ".", clone)
    assert filecmp.cmpfiles(project, clone, names, shallow=False) == (names, [], [])
    run("sh", "-n", clone / "deploy" / "tour.sh")
