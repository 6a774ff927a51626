import yaml

from checkout import ROOT
from workflow.lib.planning.plan import Plan
from workflow.lib.reporting.plotting import look


def test_each_method_has_a_colour_of_its_own_whatever_its_label_adds():
    plan = Plan(yaml.safe_load((ROOT / "config/config.yaml").read_text()))
    figures = [product for product in plan.products.values() if product.group == "figures"]
    labels = {cell.label for figure in figures for cell in figure.cells}
    assert {"EBA-exp", "EBA-exp (our doubling)"} < labels
    methods = {(label.partition(" (")[0], look(label)["color"]) for label in labels}
    assert len(methods) == len(dict(methods)) == len({colour for _, colour in methods})
