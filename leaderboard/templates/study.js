const study = JSON.parse(document.getElementById("study").textContent);
const part = (id) => document.getElementById(id);
const shuffled = (items) => items.map((item) => [Math.random(), item]).sort((a, b) => a[0] - b[0]).map(([, item]) => item);
const participant = [...crypto.getRandomValues(new Uint32Array(2))].map((n) => n.toString(16)).join("");
const trials = shuffled(study.trials).map((trial) => ({ ...trial, files: shuffled(trial.files) }));
const choices = ["choose-left", "choose-right", "choose-none"].map(part), votes = {};
let done = 0, saved = 0;

async function show() {
  const trial = trials[done];
  part("count").textContent = `${done} of ${trials.length} answered.`;
  part("save").disabled = done < study.least;
  part("trial").hidden = true;
  for (const button of choices) button.disabled = true;  // until the pair is on screen
  if (!trial) return;
  part("input").src = part("dark").src = trial.input;
  [part("left").src, part("right").src] = trial.files;
  Object.assign(part("point").style, { left: `${100 * trial.x}%`, top: `${100 * trial.y}%` });
  await Promise.all(["input", "left", "right"].map((id) => part(id).decode()));
  part("trial").hidden = false;
  for (const button of choices) button.disabled = false;
}

choices.forEach((button, side) => button.addEventListener("click", () => {
  votes[trials[done].id] = trials[done].files[side] ?? null;
  done += 1;
  show();
}));

part("save").addEventListener("click", () => {
  const ballot = { format_version: study.format_version, study: study.id, participant, votes };
  const href = URL.createObjectURL(new Blob([JSON.stringify(ballot)], { type: "application/json" }));
  Object.assign(document.createElement("a"), { href, download: `votes-${participant}.json` }).click();
  saved = done;
});
addEventListener("beforeunload", (event) => { if (done > saved) event.preventDefault(); });
show();
