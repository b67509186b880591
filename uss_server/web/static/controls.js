// The parts that the forms share.

const button = (text, act, properties = {}) => element("button", { type: "button", onclick: () => act(), ...properties }, text);
const field = (label, input) => element("label", { className: "field" }, element("span", {}, label), input);
const choice = (id, options) => element("select", { id }, ...options.map(([value, text]) => new Option(text, value)));
const problemNode = () => element("p", { className: "problem", role: "alert" });

/** An id that nobody has used. `crypto.randomUUID` would need HTTPS. */
function freshId(prefix) {
  return `${prefix}-${crypto.getRandomValues(new Uint32Array(1))[0].toString(16).padStart(8, "0")}`;
}

/** Null if the input is empty. Throws an Error for what is not a number in its range. */
function numberIn(input, label) {
  if (!input.validity.valid) throw new Error(`${label}: ${input.validationMessage}`);
  return input.value === "" ? null : input.valueAsNumber;
}

/** Runs a call with its button disabled, and shows why it failed if it does. */
async function attempt(pressed, problem, act) {
  pressed.disabled = true;
  setText(problem, "");
  try {
    await act();
  } catch (error) {
    setText(problem, error.message);
    problem.scrollIntoView({ block: "nearest" });
  } finally {
    pressed.disabled = false;
  }
}

/** A button, the `opener`, and the `node` with the question that it asks before it acts. */
function confirmation({ id, label, question, problem, act }) {
  const hide = () => (node.hidden = true);
  const yes = button(`Yes, ${label.toLowerCase()}`, () => attempt(yes, problem, () => act().then(hide)), { id: `${id}-yes`, className: "danger" });
  const no = button("No", hide, { id: `${id}-no` });
  const node = element("div", { hidden: true }, element("p", {}, question), element("div", { className: "row" }, yes, no));
  const ask = () => {
    node.hidden = false;
    node.scrollIntoView({ block: "nearest" });
  };
  return { opener: button(label, ask, { id }), node };
}
