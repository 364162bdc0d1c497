"""Running the `plfe` command in the test's own process."""

from click.testing import CliRunner

from plfe_pipeline.cli.main import main


def command(*arguments, status=0):
    """The command's result, once it has ended with that status and with no traceback."""
    result = CliRunner().invoke(main, [str(word) for word in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result
