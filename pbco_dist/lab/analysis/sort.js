const head = event.target.closest('th');
if (head) {
  const body = this.closest('table').tBodies[0];
  const sign = head.ariaSort == 'ascending' ? -1 : 1;
  for (const other of head.parentNode.cells) other.ariaSort = null;
  head.ariaSort = sign == 1 ? 'ascending' : 'descending';
  const words = new Intl.Collator(undefined, {numeric: true});
  const compare = (first, second) => {
    const [a, b] = [first, second].map(row => row.cells[head.cellIndex]);
    if (!a.dataset.n) return sign * words.compare(a.textContent, b.textContent);
    return (isNaN(a.dataset.n) - isNaN(b.dataset.n)) || sign * (a.dataset.n - b.dataset.n) || 0;
  };
  body.append(...[...body.rows].sort(compare));
}
