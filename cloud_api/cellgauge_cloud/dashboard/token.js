// The API token: kept for this tab, sent only as a header, and asked for when the cloud wants it.
const KEY = "cellgauge-token";
const [dialog, input, refused] = ["#token-dialog", "#token", "#token-refused"].map((each) => document.querySelector(each));
let asking = null;

/** A browser may be set to refuse all storage. */
export function kept(storage, key, value) {
  try {
    if (value !== undefined) window[storage].setItem(key, value);
    return window[storage].getItem(key);
  } catch {
    return value ?? null;
  }
}

export let token = kept("sessionStorage", KEY);

/** Resolves to whether one was given. Requests that are refused together share one question. */
export function askForToken(onlyReads) {
  asking ??= new Promise((resolve) => {
    refused.hidden = !token;
    refused.textContent = onlyReads ? "This tab's token only reads, and this is a change." : "That token was refused.";
    input.value = dialog.returnValue = "";
    dialog.onclose = () => {
      if (dialog.returnValue) token = kept("sessionStorage", KEY, input.value.trim());
      input.value = "";
      asking = null;
      resolve(Boolean(dialog.returnValue));
    };
    dialog.showModal();
  });
  return asking;
}
