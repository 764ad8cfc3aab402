"""A failed check's remedy, in the flags that carry it out."""

from click.testing import CliRunner

from frailtyfit.cli.commands import main


def test_a_failed_check_names_the_flags_to_try():
    line = (
        "fit veteran --time time --event status --baseline cox --frailty none --formula karno+age"
    )
    printed = " ".join(CliRunner().invoke(main, line.split()).stdout.split())
    assert "Try --frailty gamma" in printed
    assert "change with --varying karno=log." in printed
