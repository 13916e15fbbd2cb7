// A bed's state in plain words, and the rule for when a number may be shown as current.

const QUIET_SECONDS = 120;
const NAMES = {
  sbp: "Systolic pressure", dbp: "Diastolic pressure", mbp: "Mean pressure", hr: "Heart rate",
  cvp: "CVP", svr: "SVR", svv: "SVV", co: "Cardiac output",
  pp: "Pulse pressure", lz: "Liljestrand-Zander",
};
const REASONS = {
  out_of_range: "out of range", no_value: "no value", duplicate: "sent twice", late: "came too late",
  impossible_pressures: "flush or zeroing", repeated_bolus: "old bolus repeated",
  too_sparse: "too few in the window",
};
const FLAGS = {
  unusual_inputs: "The inputs are far from what was learned.",
  sd_from_prior: "No spread has been measured, so the spread rests on an assumption.",
  interval_from_prior: "Few errors have been seen, so the interval rests mostly on an assumption.",
  sd_clipped: "The predicted spread came out negative and is shown as zero.",
  quantiles_projected: "The predicted quantiles crossed and were put in order.",
  unlearned_predictors: "A signal that is too new to the model was left out.",
};

const timeOfDay = new Intl.DateTimeFormat(undefined, { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
const day = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });

export const nameOf = (signal) => (Object.hasOwn(NAMES, signal) ? NAMES[signal] : signal);
export const reasonOf = (reason) => REASONS[reason] ?? reason.replaceAll("_", " ");
export const flagsOf = (record) => record.flags.map((flag) => FLAGS[flag]).filter(Boolean);
export const hourOf = (seconds) => timeOfDay.format(seconds * 1000);
export const signed = (value, digits) => (+value.toFixed(digits) < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);

export function clock(seconds, now) {
  const isRecent = Math.abs(seconds - now) < 20 * 3600;
  return isRecent ? hourOf(seconds) : `${hourOf(seconds)}, ${day.format(seconds * 1000)}`;
}

export function ago(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return "just now";
  return minutes < 60 ? `${minutes} min ago` : `${Math.floor(minutes / 60)} h ${minutes % 60} min ago`;
}

/** `kind` is current, waiting (no number to give) or stale (the last one no longer holds). */
export function stateOf(bed, ward) {
  const { latest } = bed;
  const at = (seconds) => clock(seconds, ward.now);
  const stale = (text) => ({ kind: "stale", text });
  const waiting = (text) => ({ kind: "waiting", text });
  if (ward.offline) return stale("Not current: connection lost");
  if (ward.fault) return stale("Not current: data is being refused");
  if (bed.ended) return stale(`Stay ended; last data at ${at(bed.heard)}`);
  if (ward.now - bed.heard > Math.min(QUIET_SECONDS, ward.silence)) return stale(`No new data since ${at(bed.heard)}`);
  if (ward.now - bed.time > ward.old_data) return stale(`Not current: data is from ${at(bed.time)}`);
  if (!latest) return waiting("Collecting the first window");
  if (bed.time - latest.end > ward.window + ward.lateness + 60) return stale(`No prediction since ${at(latest.end)}`);
  if (latest.status === "no_signal") {
    if (bed.sparse) return waiting(`Too few samples in each window since ${at(bed.since)}`);
    const arterial = ["sbp", "dbp"].some((signal) => bed.missing.includes(signal));
    const lost = arterial ? "No arterial signal" : bed.missing.includes("hr") ? "No heart rate" : "Too few signals";
    return waiting(`${lost} since ${at(bed.since)}`);
  }
  if (latest.status === "ok") {
    const unusual = latest.flags.includes("unusual_inputs") ? "; unusual inputs" : "";
    const ahead = !bed.simulated && bed.time - ward.now > ward.old_data ? "; the bed's clock is ahead" : "";
    return { kind: "current", text: `Predicted at ${at(latest.end)}${unusual}${ahead}` };
  }
  if (!bed.measured && bed.pending_bolus === null) return waiting("Needs a CO measurement");
  if (ward.relative && (bed.pending_bolus !== null || bed.measured[0] > latest.start)) return waiting("Calibrating");
  return waiting(`No prediction: ${latest.reason}`);
}
