"""When NOMA wins. Run it as `python examples/when_noma_wins.py`; it writes to out/when-noma-wins."""

from pathlib import Path

from matplotlib.figure import Figure

import noma_opt as no

OUT = Path("out/when-noma-wins")
STUDY = no.load_study(Path(__file__).with_name("when-noma-wins.toml"))
AXES = {  # Each is varied alone, around the defaults.
    "min_rate": ("Rate floor (bit/s/Hz)", [0.5, 1, 2, 3, 4, 5]),
    "gain_correlation": ("Correlation of a pair's path gains", STUDY.vary["gain_correlation"]),
    "antennas": ("Antennas", [16, 32, 64, 100, 256]),
    "sic_residual": ("SIC residual", [0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1]),
    "csi_error": ("CSI error", [0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1]),
}
ARRAYS = {"hybrid": "Hybrid array, matched beams", "digital": "Digital array"}
FAIR_OMA = "OMA with optimal slots"
STYLES = {
    "NOMA": {"color": "#0072B2", "marker": "o"},
    FAIR_OMA: {"color": "#009E73", "marker": "^"},
    "OMA": {"color": "#D55E00", "marker": "s", "label": "OMA with equal slots"},
    "SDMA": {"color": "#CC79A7", "marker": "D"},
    "RSMA": {"color": "#E69F00", "marker": "v"},
}
LEAD_STYLES = {"hybrid": {"color": "black", "marker": "x"}, "digital": {"color": "0.5", "marker": "+"}}
MEAN = "energy_efficiency_outage_as_zero"


def draw(panel, rows, parameter, column, style):
    """A curve with its 95% band."""
    mean, half = rows[column], rows[f"{column}_ci95"]
    panel.plot(rows[parameter], mean, fillstyle="none", **style)
    panel.fill_between(rows[parameter], mean - half, mean + half, color=style["color"], alpha=0.2, lw=0)
    panel.grid(alpha=0.3)


def mark_axis(panel, parameter, label, values):
    if parameter == "gain_correlation":
        panel.set_xscale("logit")
    elif parameter == "antennas":
        panel.set_xscale("log")
    elif parameter != "min_rate":
        panel.set_xscale("symlog", linthresh=1e-5)
    if all(values):
        panel.set_xticks(values, map(str, values))
        panel.minorticks_off()
    panel.tick_params(axis="x", labelsize="small")
    panel.set_xlabel(label)


figure = Figure(figsize=(15, 9), layout="constrained")
panels = figure.subplots(3, len(AXES), sharex="col")
for (*mean_panels, lead_panel), (parameter, (label, values)) in zip(panels.T, AXES.items(), strict=True):
    sweep = no.run_study(STUDY.replace(vary={parameter: values}), OUT / parameter)
    print(sweep, end="\n\n")
    mark_axis(lead_panel, parameter, label, values)
    for panel, array in zip(mean_panels, ARRAYS, strict=True):
        for access, style in STYLES.items():
            rows = sweep.summary[sweep.summary.scheme == f"{access}, {array}"]
            draw(panel, rows, parameter, MEAN, {"label": access, **style})
        differences = sweep.differences(against=f"{FAIR_OMA}, {array}")
        lead = differences[differences.scheme == f"NOMA, {array}"]
        draw(lead_panel, lead, parameter, f"{MEAN}_percent", {"label": array, **LEAD_STYLES[array]})
    top = max(panel.get_ylim()[1] for panel in mean_panels)
    for panel in mean_panels:
        panel.set_ylim(0, top)
    lead_panel.axhline(0, color="0.3", linewidth=0.8)
for panel, title in zip(panels[:2, 0], ARRAYS.values(), strict=True):
    panel.set_ylabel(f"{title}\nEnergy efficiency (bit/s/Hz/W)")
panels[2, 0].set_ylabel(f"NOMA's lead over\n{FAIR_OMA} (%)")
panels[2, 0].legend(frameon=False)
handles, labels = panels[0, 0].get_legend_handles_labels()
figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
figure.suptitle(f"When NOMA wins: {sweep.record['drops']:,} drops, outage as zero, 95% confidence intervals")
figure.savefig(OUT / "when-noma-wins.png", dpi=100)
