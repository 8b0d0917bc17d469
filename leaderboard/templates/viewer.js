const views = JSON.parse(document.getElementById("views").textContent);
const part = (id) => document.getElementById(id);

function thumbnail(name, file) {
  const figure = document.createElement("figure");
  figure.append(
    Object.assign(new Image(), { src: file, alt: name, loading: "lazy" }),
    Object.assign(document.createElement("figcaption"), { textContent: name }),
  );
  return figure;
}

function chooseView() {
  const view = views[part("view").selectedIndex], before = part("method").value;
  part("method").replaceChildren(...view.methods.map(({ name }) => new Option(name, name, false, name === before)));
  const pictures = [{ name: "input", file: view.input }, { name: "truth", file: view.truth }, ...view.methods];
  part("strip").replaceChildren(...pictures.map(({ name, file }) => thumbnail(name, file)));
  draw();
}

function draw() {
  const view = views[part("view").selectedIndex], method = view.methods[part("method").selectedIndex];
  part("truth").src = part("error-truth").src = view.truth;
  part("prediction").src = part("error-prediction").src = method.file;
  part("band").src = view.band;
  part("band").hidden = !part("show-band").checked;
  part("errors").hidden = !part("show-error").checked;
  part("left-name").textContent = `${method.name}${part("errors").hidden ? "" : ", error × 5"}: ${method.scores}`;
  part("left").style.clipPath = `inset(0 ${100 - part("split").value}% 0 0)`;
  part("divider").style.left = `${part("split").value}%`;
}

function zoom() {
  const frame = part("frame"), stage = part("stage"), factor = part("zoom").value;
  const x = (frame.scrollLeft + frame.clientWidth / 2) / stage.offsetWidth;
  const y = (frame.scrollTop + frame.clientHeight / 2) / stage.offsetHeight;
  frame.style.aspectRatio = `${stage.offsetWidth} / ${stage.offsetHeight}`;
  stage.style.width = `${100 * factor}%`;
  stage.classList.toggle("zoomed", factor > 1);
  frame.scrollTo(x * stage.offsetWidth - frame.clientWidth / 2, y * stage.offsetHeight - frame.clientHeight / 2);
}

part("view").addEventListener("input", chooseView);
part("zoom").addEventListener("input", zoom);
for (const id of ["method", "show-band", "show-error", "split"]) part(id).addEventListener("input", draw);
chooseView();
