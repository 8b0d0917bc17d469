const views = JSON.parse(document.getElementById("views").textContent);
const part = (id) => document.getElementById(id);
const OWN_CREDIT = "The credits and licences of this scene's sources are in its dataset's card.";

function thumbnail({ name, file }, index) {
  const button = Object.assign(document.createElement("button"), { type: "button" });
  button.append(Object.assign(new Image(), { src: file, alt: "", loading: "lazy" }), name);
  button.addEventListener("click", () => { part("method").selectedIndex = index; draw(); });
  return button;
}

function choices() {
  const view = views[part("view").selectedIndex];
  return [...view.methods, { name: "the sharp photo", file: view.input, scores: "" }];
}

function chooseView() {
  const before = part("method").value;
  part("method").replaceChildren(...choices().map(({ name }) => new Option(name, name, false, name === before)));
  part("strip").replaceChildren(...choices().map(thumbnail));
  draw();
}

function draw() {
  const view = views[part("view").selectedIndex], method = choices()[part("method").selectedIndex];
  part("truth").src = part("error-truth").src = view.truth;
  part("prediction").src = part("error-prediction").src = method.file;
  part("band").src = view.band;
  part("band").hidden = !part("show-band").checked;
  part("errors").hidden = !part("show-error").checked;
  part("left-name").textContent = [method.name, !part("errors").hidden && "error × 5", method.scores].filter(Boolean).join(", ");
  part("credit").textContent = view.credit || OWN_CREDIT;
  for (const [box, chosen] of [["gallery", "view"], ["strip", "method"]]) {
    [...(part(box)?.children ?? [])].forEach((button, n) => { button.ariaPressed = n === part(chosen).selectedIndex; });
  }
  divide();
}

// The divider belongs to the window, and not to the picture, so it stays in sight at any zoom.
function divide() {
  const frame = part("frame"), x = frame.clientWidth * part("split").value / 100;
  part("left").style.clipPath = `inset(0 calc(100% - ${frame.scrollLeft + x}px) 0 0)`;
  part("divider").style.left = `${x}px`;
}

function zoom() {
  const frame = part("frame"), stage = part("stage"), truth = part("truth"), factor = part("zoom").value;
  const x = (frame.scrollLeft + frame.clientWidth / 2) / stage.offsetWidth;
  const y = (frame.scrollTop + frame.clientHeight / 2) / stage.offsetHeight;
  frame.style.aspectRatio = factor > 1 ? `${truth.naturalWidth} / ${truth.naturalHeight}` : "";
  stage.style.width = `${100 * factor}%`;
  stage.classList.toggle("zoomed", factor > 1);
  frame.scrollTo(x * stage.offsetWidth - frame.clientWidth / 2, y * stage.offsetHeight - frame.clientHeight / 2);
  divide();
}

part("divider").addEventListener("pointerdown", (event) => {
  event.preventDefault();
  part("divider").setPointerCapture(event.pointerId);
});
part("divider").addEventListener("pointermove", (event) => {
  if (!part("divider").hasPointerCapture(event.pointerId)) return;
  part("split").value = 100 * (event.clientX - part("frame").getBoundingClientRect().left) / part("frame").clientWidth;
  divide();
});
for (const button of document.querySelectorAll("#gallery button")) {
  button.addEventListener("click", () => { part("view").selectedIndex = button.dataset.view; chooseView(); });
}
part("view").addEventListener("input", chooseView);
part("zoom").addEventListener("input", zoom);
part("truth").addEventListener("load", zoom);
part("frame").addEventListener("scroll", divide);
for (const id of ["method", "show-band", "show-error", "split"]) part(id).addEventListener("input", draw);
addEventListener("resize", divide);
addEventListener("pageshow", chooseView);  // after Back, a browser may have put the controls back by itself
chooseView();
