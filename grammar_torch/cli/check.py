"""`grammar-torch check`: name, compare and time the back ends of a device."""

from jsonargparse import ArgumentParser, Namespace

from grammar_torch.cli.common.grammar_options import add_device_option

FAILED = 1


def add_arguments(parser: ArgumentParser) -> None:
    add_device_option(parser, default="auto")


def run(arguments: Namespace) -> int:
    from grammar_torch.chart.check.report import print_report
    from grammar_torch.runtime.devices import choose_device

    return 0 if print_report(choose_device(arguments.device)) else FAILED
