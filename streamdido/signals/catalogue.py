"""The signals, as data. To add a monitor, add its track names here."""

from dataclasses import dataclass

RESPONSE = "co"
ARTERIAL = ("sbp", "dbp", "mbp")


@dataclass(frozen=True)
class Signal:
    """A quantity with our unit for it, and the range outside which a value is an artefact.

    `tracks` are `Device/Track` names and HL7 `System/code` pairs, the preferred first. `headers`
    are names without a device; those in one string are equally good, and all rank below tracks.
    """

    name: str
    label: str
    unit: str
    low: float
    high: float
    tracks: tuple[str, ...] = ()
    headers: tuple[str, ...] = ()


def _arterial(
    name: str, label: str, low: float, high: float, words: str, mdc: int, loinc: str, *headers: str
) -> Signal:
    """A pressure of an arterial line, whose three names differ by one word on every monitor."""
    ours, philips = name.upper(), words.split()[0].upper()
    sites = (
        "art",
        "abp",
        "ibp",
        "arterial",
        "invasive",
        "arterial bp",
        "arterial pressure",
        "art bp",
        "invasive bp",
        "arterial blood pressure",
    )
    sited = [f"{a} {b}" for s in sites for w in [name, *words.split()] for a, b in [(s, w), (w, s)]]
    return Signal(
        name,
        label,
        "mmHg",
        low,
        high,
        tracks=(
            f"Solar8000/ART_{ours}",
            f"Solar8000/FEM_{ours}",
            f"Intellivue/ABP_{philips}",
            f"Intellivue/ART_{philips}",
            f"Intellivue/ABP_{ours}",
            f"Intellivue/ART_{ours}",
            *(f"Bx50/ART{channel}_{ours}" for channel in ("", 1, 2, 3, 4)),
            f"Infinity/ART_{ours}",
            f"Infinity/ART_{philips}",
            *([f"EV1000/ART_{ours}"] if name == "mbp" else []),
            f"MDC/{mdc}",
            f"MDC/{mdc + 4}",  # the same pressure under the label ABP
            f"LOINC/{loinc}",
        ),
        headers=(
            ", ".join([name, f"IABP_{ours}", *headers, *sited]),
            *(f"ART{channel}_{ours}" for channel in (1, 2, 3, 4)),
            f"FEM_{ours}",
        ),
    )


def _pressure_phrases(word: str) -> list[str]:
    endings = ("pressure", "blood pressure", "BP", "arterial blood pressure")
    return [f"{word} {ending}" for ending in endings]


SIGNALS = {
    signal.name: signal
    for signal in (
        _arterial(
            *("sbp", "Systolic pressure", 30, 300, "sys systolic syst s", 150033, "76215-3"),
            *("systolic", "SAP", "sys BP", "BP sys", "BP systolic", *_pressure_phrases("systolic")),
        ),
        _arterial(
            *("dbp", "Diastolic pressure", 10, 200, "dia diastolic dias d", 150034, "76213-8"),
            *("diastolic", "DAP", "dia BP", "BP dia", "BP diastolic"),
            *_pressure_phrases("diastolic"),
        ),
        _arterial(
            *("mbp", "Mean pressure", 20, 250, "mean map m", 150035, "76214-6"),
            *("MAP", "BP mean", *_pressure_phrases("mean")),
        ),
        Signal(
            *("hr", "Heart rate", "/min", 20, 250),
            tracks=(
                *("Solar8000/HR", "Intellivue/ECG_HR", "Intellivue/HR", "Bx50/HR", "Bx50/ECG_HR"),
                *("Infinity/HR", "Infinity/ECG_HR", "CardioQ/HR", "MDC/147842", "LOINC/8867-4"),
            ),
            headers=("hr, heart rate, ECG_HR, HR ECG, ECG heart rate",),
        ),
        Signal(
            *("cvp", "Central venous pressure", "mmHg", -5, 40),
            tracks=(
                *("Solar8000/CVP", "Intellivue/CVP_MEAN", "Bx50/CVP", "Bx50/CVP_MBP"),
                *("Infinity/CVP", "EV1000/CVP", "MDC/150087", "MDC/150084", "LOINC/60985-9"),
            ),
            headers=("cvp, CVP_MEAN, CVPm, mean CVP, CVP_CVP, central venous pressure",),
        ),
        Signal(
            *("svr", "Systemic vascular resistance", "dyn·s/cm⁵", 100, 5000),
            tracks=("EV1000/SVR", "Intellivue/SVR", "MDC/150312", "LOINC/8831-0"),
            headers=("svr, systemic vascular resistance",),
        ),
        Signal(
            *("svv", "Stroke volume variation", "%", 0.1, 70),
            tracks=("EV1000/SVV", "Vigileo/SVV", "Intellivue/VOL_BLD_STROKE_VAR", "MDC/192585"),
            headers=("svv, stroke volume variation, VOL_BLD_STROKE_VAR",),
        ),
        Signal(
            *("co", "Cardiac output", "L/min", 0.5, 20),
            tracks=(
                *("EV1000/CO", "Vigileo/CO", "Vigilance/CO", "CardioQ/CO", "Intellivue/CO_CTS"),
                *("Infinity/CCO", "MDC/150492", "Intellivue/CO", "Bx50/CO", "Infinity/CO"),
                *("MDC/150276", "LOINC/8741-1", "LOINC/8737-9"),
            ),
            headers=("CCO, CO_CTS, continuous CO, continuous cardiac output", "co, cardiac output"),
        ),
    )
}

# CO tracks whose repeated values are samples, and those that repeat the last bolus for ever.
# With any other, the gate goes by how the values behave.
CONTINUOUS_CO = (
    *("EV1000/CO", "Vigileo/CO", "Vigilance/CO", "CardioQ/CO", "Intellivue/CO_CTS"),
    *("Infinity/CCO", "MDC/150492", "CCO", "CO_CTS", "continuous CO", "continuous cardiac output"),
)
HELD_CO = ("Intellivue/CO", "Bx50/CO", "Infinity/CO")

DEVICE_ALIASES = {"Solar 8000M": "Solar8000", "Solar 8000i": "Solar8000"}
# Vital Recorder's simulated device, which turns up beside real ones.
SIMULATED_DEVICE = "Demo"
# A recording with this track is labelled as simulated wherever it is used.
SIMULATED_TRACK = "streamdido/SIMULATED"
# In brackets after a usual name, these mark another measurement: "Systolic pressure (cuff)".
LOOK_ALIKE_SITES = "cuff nibp nbp noninvasive pa pap pulmonary pleth spo2 pulse wave waveform"
# These too, of a pressure.
CUFF_METHODS = "manual oscillometric"
# In brackets after a usual name, these change nothing: "CO (thermodilution)".
ASIDES = "bolus thermodilution td measured invasive arterial radial ecg"
