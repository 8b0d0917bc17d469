for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => {
    const head = button.parentElement, table = head.closest("table"), body = table.tBodies[0];
    const order = head.ariaSort ? (head.ariaSort === "ascending" ? "descending" : "ascending") : button.dataset.first;
    for (const other of table.querySelectorAll("[aria-sort]")) other.removeAttribute("aria-sort");
    head.ariaSort = order;
    const key = (row) => {
      const text = row.cells[head.cellIndex].firstChild.textContent;
      return head.cellIndex ? (Number.isNaN(parseFloat(text)) ? "" : parseFloat(text)) : text;
    };
    const compare = (a, b) => {
      if (a === "" || b === "") return (a === "") - (b === "");  // empty cells stay last
      return (order === "ascending" ? 1 : -1) * (head.cellIndex ? a - b : a.localeCompare(b));
    };
    body.append(...[...body.rows].sort((a, b) => compare(key(a), key(b))));
  });
}
