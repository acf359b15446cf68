// Builds form fields from the master's OpenAPI document, so that the page lists no option twice.

import { html } from "./dom.js";

const OWN_FIELDS = ["name", "extends", "file_name", "events_only", "rank"];
const LABELS = { dataset_name: "name to give the data" };

async function described() {
  const response = await fetch("openapi.json");
  if (!response.ok) throw new Error(`The master answered ${response.status}.`);
  const { paths, components } = await response.json();
  const reading = paths["/v1/datasets"].post.parameters.map(({ name, schema }) => [name, schema]);
  const jobs = Object.entries(components.schemas).find(([name]) => name.startsWith("JobSpec"))[1];
  return { reading, training: Object.entries(jobs.properties) };
}

let known = null;
const options = async () => (known ??= await described());

// An empty field is left out of the request, so the master's own default holds.
function field([name, schema]) {
  const kind = schema.anyOf?.[0] ?? schema;
  const choices = kind.type === "boolean" ? ["true", "false"] : kind.enum;
  const unset = schema.default == null ? "auto" : String(schema.default);
  const isNumber = ["number", "integer"].includes(kind.type);
  const isObject = "$ref" in kind; // written as JSON
  const control = choices
    ? html("select", { name, "data-json": kind.type === "boolean" ? "" : null },
      html("option", { value: "" }, unset),
      choices.filter((choice) => choice !== unset).map((choice) => html("option", {}, choice)))
    : html("input", { name, placeholder: isObject ? "{}" : unset, "data-json": isObject ? "" : null, "data-list": kind.type === "array" ? "" : null, ...(isNumber ? { type: "number", step: "any" } : {}) });
  return html("label", { title: schema.description }, (LABELS[name] ?? name).replaceAll("_", " ").replace(/^./, (letter) => letter.toUpperCase()), control);
}

const offered = ([name]) => !OWN_FIELDS.includes(name);

export const readingFields = async () => (await options()).reading.filter(offered).map(field);

export const objectiveFields = async (objective) =>
  (await options()).training.filter(offered).filter(([, schema]) => schema["x-objectives"]?.includes(objective)).map(field);

// The job's fields that have no other place on the page.
export const otherFields = async (placed) =>
  (await options()).training.filter(([name, schema]) => !placed.includes(name) && !schema["x-objectives"]).map(field);

// What the filled-in controls under an element say, in the types that the master takes.
export function valuesIn(element) {
  const controls = [...element.querySelectorAll("[name]")].filter(({ value }) => value !== "");
  return Object.fromEntries(controls.map(({ name, value, type, dataset }) => {
    try {
      return [name, "json" in dataset ? JSON.parse(value) : "list" in dataset ? [value] : type === "number" ? Number(value) : value];
    } catch {
      throw new Error(`${name} takes an object in JSON, such as {}.`);
    }
  }));
}

export const objectives = async () =>
  Object.fromEntries((await options()).training).objective.enum.map((name) => html("option", {}, name));
